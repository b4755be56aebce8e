"""What is derived from any fit: distinct maxima, standard errors, measures and tests."""
