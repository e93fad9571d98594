"""Array mathematics. Internal.

The modules that hold numba kernels are imported on first use, since numba is slow to import.
"""
