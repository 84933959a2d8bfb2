"""A first look at a posterior: its mode, and Stan's Gaussian approximations to it."""

ITERATIONS, PATHS = 2000, 4  # Stan's defaults for L-BFGS and Pathfinder.
