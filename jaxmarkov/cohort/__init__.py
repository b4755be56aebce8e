"""What the panel, piecewise and hidden families share: subjects, their likelihood and results."""
