"""Chains whose states are seen without error and whose matrix does not change with time."""
