"""What a fit tells its user."""

from ngmm.results.comparison import compare
from ngmm.results.results import NGMMResults

__all__ = ["NGMMResults", "compare"]
