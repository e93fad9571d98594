"""Running fits: batches, dask, processes, memory, progress bars and Ctrl-C. Internal."""
