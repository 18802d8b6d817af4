"""Fitting again: with changes, without the networks, or to simulated responses."""
