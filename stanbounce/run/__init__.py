"""Running chains: threads, progress, stopping, checkpoints and Dask."""
