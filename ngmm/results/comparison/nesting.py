"""Whether one linear model is a special case of another, judged by their arrays, not names."""

import numpy as np

from ngmm.formula.design import PartColumns
from ngmm.priors.base import RESIDUAL
from ngmm.priors.neighbours import Leroux
from ngmm.results.comparison.models import Arrays, Block, ComparedModel
from ngmm.results.comparison.structures import prior_within, same_groups, structures_within

_INFLATION = "zero_inflation"
_TOLERANCE = 1e-5  # of the sine of the angle between a column and a span


def is_nested(small: ComparedModel, large: ComparedModel) -> bool:
    inner, outer = small.arrays, large.arrays
    if inner is None or outer is None or inner.blocks is None or outer.blocks is None:
        return False
    return (
        small.linear
        and large.linear
        and small.edf < large.edf
        and large.family.contains(small.family)
        and np.allclose(inner.weight, outer.weight, atol=0)
        and _columns_within(inner, outer)
        and _parts_within(inner, outer)
        and structures_within(inner.structures, outer.structures)
        and all(any(_block_within(x, theirs) for theirs in outer.blocks) for x in inner.blocks)
    )


def adds_process(small: ComparedModel, large: ComparedModel) -> bool:
    """Whether the larger has a term whose correlation means nothing in the smaller."""

    def count(model: ComparedModel) -> int:
        assert model.arrays is not None
        return sum(x.part != RESIDUAL for x in model.arrays.structures)

    adds_areas = _areas(small) < _areas(large) and _effects(small) < _effects(large)
    return count(small) < count(large) or adds_areas


def boundaries(small: ComparedModel, large: ComparedModel) -> list[str]:
    """What the smaller of two nested models holds at an end of its range in the larger."""
    assert small.arrays is not None and large.arrays is not None
    found = [large.family.limit_parameter] * (type(small.family) is not type(large.family))
    if _INFLATION in large.arrays.parts.keys() - small.arrays.parts.keys():
        found.append("the chance of extra zeros")
    found += ["a variance"] * (_effects(small) < _effects(large))
    found += ["rho"] * (_areas(small) < _areas(large))
    before, after = (
        [x.spec.kind for x in model.arrays.structures if x.part == RESIDUAL]  # type: ignore[union-attr]
        for model in (small, large)
    )
    found += ["the residuals' range"] * (not before and after == ["ou"])
    return list(dict.fromkeys(found))


def same_fixed_part(first: Arrays, second: Arrays) -> bool:
    """The restricted likelihood depends on the columns' volume, as well as on their span."""
    if not (_spans(first.fixed, second.fixed) and _spans(second.fixed, first.fixed)):
        return False
    volumes = _log_volume(first.fixed), _log_volume(second.fixed)
    return abs(volumes[0] - volumes[1]) < 1e-6 and _spans(first.fixed, _shift(first, second))


def _columns_within(inner: Arrays | PartColumns, outer: Arrays | PartColumns) -> bool:
    return _spans(outer.fixed, np.column_stack([inner.fixed, _shift(inner, outer)]))


def _parts_within(inner: Arrays, outer: Arrays) -> bool:
    """No dispersion formula is a constant one, and no extra zeros are a limit of constant ones."""
    if (
        inner.parts.keys() - outer.parts.keys()
        or "hurdle" in outer.parts.keys() - inner.parts.keys()
    ):
        return False
    constant = PartColumns(np.ones((len(inner.y), 1)), np.zeros(len(inner.y)))
    return all(_columns_within(inner.parts.get(k, constant), x) for k, x in outer.parts.items())


def _effects(model: ComparedModel) -> int:
    assert model.arrays is not None and model.arrays.blocks is not None
    return sum(_basis(x.columns).shape[1] for x in model.arrays.blocks)


def _shift(first: Arrays | PartColumns, second: Arrays | PartColumns) -> np.ndarray:
    """The difference of the offsets, as a column."""
    same = np.allclose(first.offset, second.offset, rtol=1e-12, atol=0)
    return (first.offset - second.offset)[:, None] * (not same)


def _block_within(inner: Block, outer: Block) -> bool:
    # A prior relates the groups by their codes, so the same division of the rows is not enough.
    is_alike = same_groups if inner.prior is None else np.array_equal
    return (
        inner.part == outer.part
        and prior_within(inner.prior, outer.prior)
        and is_alike(inner.codes, outer.codes)
        and _spans(outer.columns, inner.columns)
    )


def _areas(model: ComparedModel) -> int:
    assert model.arrays is not None and model.arrays.blocks is not None
    return sum(isinstance(x.prior, Leroux) for x in model.arrays.blocks)


def _unit(columns: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(columns, axis=0)
    return columns[:, sizes > 0] / sizes[sizes > 0]


def _basis(columns: np.ndarray) -> np.ndarray:
    axes, sizes, _ = np.linalg.svd(_unit(columns), full_matrices=False)
    return axes[:, sizes > 1e-11]


def _spans(outer: np.ndarray, inner: np.ndarray) -> bool:
    # Bases on both sides, or a year's large mean would hide how two columns differ.
    basis, wanted = _basis(outer), _basis(inner)
    left = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((left < _TOLERANCE).all())


def _log_volume(columns: np.ndarray) -> float:
    """Of the columns that the earlier ones do not span, which are those a fit keeps."""
    basis, volume = columns[:, :0], 0.0
    for column in columns.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (size := np.linalg.norm(rest)) > 1e-11 * np.linalg.norm(column):
            basis, volume = np.column_stack([basis, rest / size]), volume + np.log(size)
    return volume
