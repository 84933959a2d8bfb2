"""What a run keeps so that it can go on, and how a stored one is recognised."""
