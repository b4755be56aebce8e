"""Simulated records."""
