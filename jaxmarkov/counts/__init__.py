"""Count tables: the tuned lanes, the global search, grids and roots."""
