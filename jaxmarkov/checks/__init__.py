"""Checks of a panel or piecewise fit against the records that it came from."""
