"""Reading data files, for the examples and the benchmarks."""

from .listings import read_listings
from .tables import InputError, read_table, require_file

__all__ = ["InputError", "read_listings", "read_table", "require_file"]
