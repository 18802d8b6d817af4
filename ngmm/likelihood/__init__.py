"""The marginal likelihood. It sees tensors only: no formula, frame or network."""
