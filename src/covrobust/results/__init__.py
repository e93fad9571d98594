"""The estimate: its fields, and what users do with it. Internal."""
