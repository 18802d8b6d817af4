"""formulaic's data-dependent transforms and its contrasts, with their quirks mended."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from ngmm.formula import limits
from ngmm.formula.values.natural_spline import natural_spline

_EDGE_STEP = 1e-7  # of the range: the step of the difference that gives a spline's end slopes


def lookup(name: str) -> Any:
    # formulaic takes a third of a second to import, and plain numeric models never need it.
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]


def transform(name: str, state: dict[str, Any], x: Any, /, *args: Any, **options: Any) -> Any:
    """Apply a transform. An empty `state` is filled from `x`; a filled one is reused."""
    if getattr(x, "ndim", 0) != 1 or x.dtype.kind not in "biuf":
        raise TypeError(f"{name}() takes one column of numbers")
    x = np.asarray(x, dtype=np.float64)
    if not np.isfinite(x).all():
        return x  # The caller names the row; the transform would spread the fault to all rows.
    # By name, so that an argument means the same however it was passed.
    function = natural_spline if name == "ns" else lookup(name)
    options = dict(inspect.signature(function).bind_partial(x, *args, **options).arguments)
    del options[next(iter(options))]
    if name in ("scale", "center", "standardize"):
        defaults = all(value is True for key, value in options.items() if key != "ddof")
        if not state and name != "center" and defaults and np.ptp(x) == 0:
            raise ValueError(f"its argument is {x[0]:g} in every row")
        return lookup(name)(x, _state=state, **options)
    if any(isinstance(v, list) and len(v) > limits.BASIS_COLUMNS for v in options.values()):
        raise ValueError(f"it may have at most {limits.BASIS_COLUMNS} knots")
    for size in (options.get("df"), options.get("degree")):
        if size is not None and not (isinstance(size, int) and 0 <= size <= limits.BASIS_COLUMNS):
            raise ValueError(f"df and degree are whole numbers up to {limits.BASIS_COLUMNS}")
    orthogonal = name == "poly" and not options.get("raw")
    if orthogonal and not state and options.get("degree", 1) >= (distinct := len(pd.unique(x))):
        raise ValueError(f"the degree must be below the {distinct} distinct values")
    if name == "bs" and "extrapolation" not in options:
        return _spline(x, options, state)
    return _frame(function(x, _state=state, **options))


def _spline(x: np.ndarray, options: dict[str, Any], state: dict[str, Any]) -> pd.DataFrame:
    """B-splines that go on as straight lines beyond their bounds, where cubics would explode."""

    def basis(points: np.ndarray) -> pd.DataFrame:
        return _frame(lookup("bs")(points, extrapolation="clip", _state=state, **options))

    inside = basis(x)
    low, high = state["lower_bound"], state["upper_bound"]
    if ((x >= low) & (x <= high)).all():
        return inside
    step = _EDGE_STEP * (high - low)
    near = basis(np.array([low + step, low + 2 * step, high - 2 * step, high - step])).to_numpy()
    below = np.outer(np.minimum(x - low, 0), (near[1] - near[0]) / step)
    above = np.outer(np.maximum(x - high, 0), (near[3] - near[2]) / step)
    return inside + below + above


def _frame(result: Any) -> pd.DataFrame:
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    values = getattr(result, "__wrapped__", result)
    return pd.DataFrame(values) if isinstance(values, dict) else pd.DataFrame(values, columns=names)


def contrast_coding(contrasts: Any, levels: list[Any]) -> tuple[tuple[str, ...], np.ndarray]:
    """The suffixes of a factor's columns beside an intercept, and its (levels, columns) coding."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    coding = contrasts.get_coding_matrix(levels, reduced_rank=True)
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    suffixes = tuple(pattern.format(name="", field=field) for field in coding.columns)
    return suffixes, coding.to_numpy(dtype=np.float64)


def full_rank_terms(
    terms: list[tuple[int, ...]], factors: set[int]
) -> list[list[tuple[int, bool]]]:
    """Split terms of numbered variables into products of (variable, whether a level is dropped).

    `factors` are the variables whose columns add up to 1. The choice depends on nothing else, so
    formulaic makes it on two rows.
    """
    # Two plain cases spare the import: every margin is present, or no factor is in a product.
    present = set(map(frozenset, terms))
    if all(term - {i} in present for term in present for i in term & factors):
        return [[(i, i in factors) for i in term] for term in terms]
    if not any(len(term) > 1 and factors.intersection(term) for term in terms):
        first = next(term for term in terms if term[0] in factors)
        return [[(i, i in factors and term != first) for i in term] for term in terms]

    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    one = [Factor("1", eval_method="literal")]
    parsed = [Term([Factor(f"v{i}", eval_method="lookup") for i in t] or one) for t in terms]
    used = {i for term in terms for i in term}
    rows = {f"v{i}": pd.Categorical([0, 1]) if i in factors else [0.0, 1.0] for i in used}
    matrix = SimpleFormula(parsed).get_model_matrix(pd.DataFrame(rows), context={}, output="numpy")
    return [
        [(int(part.factor.expr[1:]), part.reduced) for part in product.factors]
        for term in matrix.model_spec.structure
        for product in term.scoped_terms
    ]
