"""The errors and warnings that users can catch."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FormulaError(ValueError):
    """The formula cannot be read, or asks for something that cannot be fitted.

    It is a `ValueError`, and its message points at the place.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> try:
        ...     ngmm.glmm("Reaction ~ Days + 1 | Subject", sleep)
        ... except ngmm.FormulaError as error:
        ...     print(str(error).splitlines()[0])
        Each bar needs brackets of its own: y ~ x + (1 | g).
    """


class DataError(ValueError):
    """The data do not suit the model.

    It is a `ValueError`, and its message names the cause and a remedy.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> try:
        ...     ngmm.glmm("Reaction ~ Days", sleep, "poisson")
        ... except ngmm.DataError:
        ...     print("Reaction times are not counts.")
        Reaction times are not counts.
    """


class ConvergenceWarning(UserWarning):
    """The fit is in doubt, so its estimates or tests may be wrong. The summary repeats why.

    Example:
        >>> import warnings, ngmm
        >>> separated = {"y": [0, 0, 0, 1, 1, 1], "x": [1, 2, 3, 4, 5, 6]}
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = ngmm.glmm("y ~ x", separated, "binomial")
        >>> ngmm.ConvergenceWarning in [warning.category for warning in caught]
        True
    """


class DataWarning(UserWarning):
    """The data could be used, but may not mean what the model takes them to mean.

    It is raised, for instance, when collinear columns are dropped, or when counts are
    overdispersed.

    Example:
        >>> import warnings, ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = ngmm.glmm("Reaction ~ Days + I(2 * Days)", sleep)
        >>> ngmm.DataWarning in [warning.category for warning in caught]
        True
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
