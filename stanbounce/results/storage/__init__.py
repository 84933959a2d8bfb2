"""Runs on disk: output folders and Stan CSV."""
