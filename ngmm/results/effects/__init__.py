"""Predictions averaged over rows, with errors by the delta method."""
