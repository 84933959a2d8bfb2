"""Compiled code: its decorators, its dispatch, its cache, and vector arithmetic."""
