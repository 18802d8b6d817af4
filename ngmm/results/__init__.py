"""What a fit tells its user."""

from ngmm.results.results import NGMMResults, compare

__all__ = ["NGMMResults", "compare"]
