"""Stan code that stands in for functions which stanli lacks."""
