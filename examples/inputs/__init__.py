"""Reading data files, for the examples and the benchmarks."""

from .assessment import Assessment, read_assessment
from .cells import read_cells, read_image, read_rxrx1
from .listings import read_listings
from .tables import InputError, read_table

__all__ = [
    "Assessment",
    "InputError",
    "read_assessment",
    "read_cells",
    "read_image",
    "read_listings",
    "read_rxrx1",
    "read_table",
]
