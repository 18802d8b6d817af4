"""Small classic data sets for examples and tests, each credited to its study."""

import textwrap
from importlib import resources

import pandas as pd

from ngmm.datasets import _catalogue

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """List the bundled data sets.

    Returns:
        The names that `load` and `describe` accept, in alphabetical order.

    Example:
        >>> import ngmm
        >>> "sleepstudy" in ngmm.datasets.names()
        True
    """
    return sorted(_catalogue.ENTRIES)


def load(name: str) -> pd.DataFrame:
    """Read a bundled data set. Nothing is downloaded.

    Args:
        name: One of `ngmm.datasets.names()`.

    Returns:
        A new pandas frame, whose columns `ngmm.datasets.describe` explains.

    Example:
        >>> import ngmm
        >>> ngmm.datasets.load("sleepstudy").columns.tolist()
        ['Reaction', 'Days', 'Subject']
    """
    _check(name)
    with resources.files(__name__).joinpath(f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")


def describe(name: str) -> str:
    """Say what a bundled data set holds, what its columns mean, and whom to credit.

    Args:
        name: One of `ngmm.datasets.names()`.

    Returns:
        Text for printing.

    Example:
        >>> import ngmm
        >>> "Reaction" in ngmm.datasets.describe("sleepstudy")
        True
    """
    _check(name)
    entry = _catalogue.ENTRIES[name]
    width = max(map(len, entry.columns))
    return "\n\n".join(
        [
            textwrap.fill(f"{name}: {entry.about}", 80),
            "\n".join(f"  {column:{width}}  {text}" for column, text in entry.columns.items()),
            textwrap.fill(f"Study: {entry.study}", 80) + f"\nTaken from: {entry.origin}",
        ]
    )


def _check(name: str) -> None:
    if name not in names():
        raise ValueError(f"There is no data set {name!r}. Choose one of: {', '.join(names())}.")
