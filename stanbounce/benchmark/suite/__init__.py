"""`bench`: many models, samplers and seeds."""
