"""Warm-up for a density that jumps, or ends at a wall that the program does not declare."""
