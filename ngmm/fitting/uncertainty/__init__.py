"""The parameters' uncertainty beyond their covariance: profiles and posterior draws."""
