"""Finding the bulk, fitting the Gaussian, and choosing and tuning the dynamics."""
