"""Saving results as NetCDF or Zarr, and reading them back whole or not at all. Internal."""
