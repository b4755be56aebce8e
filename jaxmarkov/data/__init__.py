"""Files and frames to checked tables, histories and structures. Nothing here imports JAX."""
