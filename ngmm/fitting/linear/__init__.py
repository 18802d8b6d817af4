"""Newton's method for a model without networks: its start, steps and covariance."""
