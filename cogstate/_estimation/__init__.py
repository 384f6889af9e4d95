"""Algorithm 2, the set-valued estimator, and the questions that it answers."""
