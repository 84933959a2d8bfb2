"""Running dynamics: whole runs, with threads, stopping, checkpoints and Dask, or a transition at a time."""
