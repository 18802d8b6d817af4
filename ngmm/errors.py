"""The errors and warnings that users can catch."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FormulaError(ValueError):
    """The formula cannot be read, or asks for something that cannot be fitted."""


class DataError(ValueError):
    """The data do not suit the model."""


class ConvergenceWarning(UserWarning):
    """The fit is doubtful. The summary repeats the reason."""


class DataWarning(UserWarning):
    """The data were usable, but were read in a way that may not be what was meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
