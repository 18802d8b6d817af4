"""What a fit tells its user."""

from ngmm.results.comparison import compare
from ngmm.results.results import NGMMResults
from ngmm.results.validation import cross_validate

__all__ = ["NGMMResults", "compare", "cross_validate"]
