"""The calibrated method: shrink toward a population, then scale the bounds on held-out reports."""
