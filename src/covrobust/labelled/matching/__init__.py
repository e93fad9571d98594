"""Matching new data to a fit's features."""
