"""Reading what the user passes: data, tables, units and weights."""
