"""The search for mass that the leader misses, and the one mixture proposal that covers what it finds."""
