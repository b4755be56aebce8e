"""Models whose matrix changes at cut-points."""
