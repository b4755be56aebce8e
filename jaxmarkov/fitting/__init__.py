"""Starts, the search for maxima and cuts, profiles and resampling."""
