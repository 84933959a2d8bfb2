"""Data and inits: from the user's files and objects to what Stan expects."""
