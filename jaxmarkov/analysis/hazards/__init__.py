"""Choosing among the named laws for one move."""
