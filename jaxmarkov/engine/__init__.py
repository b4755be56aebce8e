"""The one likelihood: from a model and a cohort to log-likelihoods and gradients."""
