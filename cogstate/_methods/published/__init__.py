"""The method of Jeevanandam and Jain: Algorithm 1, and its rules for the estimator."""
