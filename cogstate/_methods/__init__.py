"""The ways to identify a model, each with its rules for the estimator. See `interface`."""
