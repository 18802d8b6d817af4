"""Wald tests of whole terms."""
