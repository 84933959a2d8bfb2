"""From files to a loaded model: backends, data, inits, variable names and shapes."""
