"""All drawing. Internal."""
