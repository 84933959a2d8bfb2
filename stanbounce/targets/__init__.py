"""What the dynamics see: a density and its gradient."""
