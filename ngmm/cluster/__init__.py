"""Fits whose rows stay on the workers of a Dask cluster. Nothing else in ngmm imports Dask."""

from typing import Any


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and type(data).__name__ == "DataFrame"
