"""Fits as files of JSON and arrays. docs/saving.md describes the format."""

from ngmm.storage.fits import load, save

__all__ = ["load", "save"]
