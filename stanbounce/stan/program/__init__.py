"""A program's text: its includes, its declarations, and the rewrites that let a backend run it."""
