"""What every table must say of a fit that did not converge, or whose estimates are infinite."""

import numpy as np
import pandas as pd

from ngmm.errors import ConvergenceWarning, warn
from ngmm.results.record.fit import Fit

_TESTS = ("statistic", "pvalue", "pvalue_linear")
_NOT_CONVERGED = (
    "The fit has not converged, so its standard errors, intervals and Wald tests are not valid."
)
_AT_BOUNDARY = (
    "This formula is at its boundary: some coefficients are infinite, and what reads them has no "
    "valid standard error or Wald test. Test them with ngmm.compare()."
)


def doubt_notes(fit: Fit) -> list[str]:
    """Return the reasons, if there are any, not to trust this part's errors and tests."""
    notes = [_NOT_CONVERGED] * (not fit.converged)
    notes += [f"Warning: {doubt}" for doubt in fit.solution.doubts]
    return notes + [_AT_BOUNDARY] * bool(fit.is_infinite.any())


def warn_of_doubts(fit: Fit) -> None:
    """Raise the notes as a warning, for a result that has no place to print them."""
    if notes := doubt_notes(fit):
        warn(" ".join(note.removeprefix("Warning: ") for note in notes), ConvergenceWarning)


def without_invalid_tests(
    fit: Fit, frame: pd.DataFrame, is_infinite: np.ndarray | bool = False
) -> pd.DataFrame:
    """Blank every test of a fit that did not converge, and those of the rows that are infinite."""
    is_invalid = np.broadcast_to(is_infinite | (not fit.converged), len(frame))
    return frame.assign(**{x: frame[x].mask(is_invalid) for x in _TESTS if x in frame})
