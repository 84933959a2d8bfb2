"""What may take the lead from the baseline. Each proposes a map or a kernel, or declines."""
