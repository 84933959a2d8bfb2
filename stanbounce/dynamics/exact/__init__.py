"""Exact dynamics (Algorithm 1): each way of finding the time of the next event."""
