"""Labels off and labels on: xarray and pandas to matrices and back. Internal."""
