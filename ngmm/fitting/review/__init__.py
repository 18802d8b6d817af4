"""Reasons to refuse a model before it is fitted, or to doubt it afterwards."""
