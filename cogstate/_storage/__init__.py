"""Models, priors and estimator states as files, and writing files safely."""
