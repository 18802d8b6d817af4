"""Batches, quadrature rules and tabulated densities. Nothing here knows what a model is."""
