"""Dates, durations and windows."""
