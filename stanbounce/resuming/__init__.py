"""Continuing a stored run, whichever sampler made it."""
