"""From a plain matrix to a fit: cleaning, outliers, λs and missing values. Internal."""
