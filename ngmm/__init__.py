"""Neural generalized mixed-effects models."""
