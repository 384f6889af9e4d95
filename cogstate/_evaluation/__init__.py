"""Run the estimator and the baselines over a study, and score them."""
