"""Checks of a fit, by its residuals."""
