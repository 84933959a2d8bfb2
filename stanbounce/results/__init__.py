"""Draws and what is made of them: diagnostics, ArviZ, Stan CSV and stored runs."""
