"""Step-by-step estimation and forecasts, by sets and by the baselines."""
