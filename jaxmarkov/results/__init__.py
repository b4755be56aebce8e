"""Fitted models, and all that is derived from them."""
