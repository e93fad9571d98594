"""Running fits: batches, dask, processes, memory, progress and Ctrl-C. Internal."""
