"""Records as arrays that a file can hold, and putting one file in the place of another."""
