"""Effects that are inherited: each is its parents' mean, plus the luck of the draw.

That luck has the variance 1 - (1 + F) / 4 for each known parent, where F is the parent's
inbreeding. So the precision is written down directly, and the relationship matrix is never formed
(Henderson, 1976).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ngmm.devices import methods_on_cpu
from ngmm.errors import DataError
from ngmm.priors.base import Levels, Prior, PriorPrecision
from ngmm.priors.conditionals import Blocks, Conditionals, Graph, Regressions
from ngmm.priors.identifiers import first_columns, shared_codes
from ngmm.priors.related import Related
from ngmm.priors.standard import Groups

_ANCESTORS_AT_ONCE = 1000  # whose shares in all their descendants are held in memory
_LEAST_LUCK = 1e-10  # the variance of a line that has been selfed until nothing segregates


@methods_on_cpu
class Pedigree(Related):
    """Random effects that are related by descent, as in the animal model.

    Pass it to `ngmm.glmm` under its grouping factor's name, as in `random={"cow": pedigree}`.

    Args:
        frame: A table whose first three columns are the individual and its two parents, in any
            order of rows. An unknown parent is missing, `""` or `0`. A parent with no row of its
            own is a founder.

    Attributes:
        labels: Every individual, parents included.

    Example:
        >>> import pandas as pd, ngmm
        >>> parents = pd.DataFrame({"id": [3, 4, 5], "sire": [1, 1, 3], "dam": [2, 2, 4]})
        >>> float(ngmm.Pedigree(parents).inbreeding[5])
        0.25
    """

    def __init__(self, frame: Any) -> None:
        what = "A pedigree is a table of individuals, their sires and their dams"
        labels, parents = _read(first_columns(frame, 3, what))
        generation = _generations(labels, parents)
        arrays = parents, generation, _inbreeding(parents, generation)
        super().__init__(labels, Descent(*map(torch.from_numpy, arrays)))

    @property
    def inbreeding(self) -> pd.Series:
        """Each individual's coefficient of inbreeding, as a series on `labels`.

        Example:
            >>> import pandas as pd, ngmm
            >>> parents = pd.DataFrame({"id": [3, 4, 5], "sire": [1, 1, 3], "dam": [2, 2, 4]})
            >>> ngmm.Pedigree(parents).inbreeding.to_dict()
            {1: 0.0, 2: 0.0, 3: 0.0, 4: 0.0, 5: 0.25}
        """
        assert isinstance(self._prior, Descent)
        return pd.Series(self._prior.inbreeding.numpy(), self.labels, name="inbreeding", copy=True)


@dataclass(frozen=True)
class Descent(Prior):
    parents: Tensor  # (individuals, 2) -1 where unknown
    generation: Tensor  # (individuals,) greater than that of either parent
    inbreeding: Tensor  # (individuals,)

    links_groups = True

    def describe(self, params: Tensor) -> list[str]:
        return ["The effects are related by a pedigree, and have their variance in its founders."]

    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        return _Individuals(groups, self)


class _Individuals(Groups):
    def __init__(self, codes: Tensor, prior: Descent) -> None:
        super().__init__(codes, len(prior.parents))
        own, self.inbreeding = prior.generation.argsort(stable=True), prior.inbreeding
        levels = torch.column_stack([prior.parents[own], own])
        is_real, luck = levels >= 0, _luck(levels[:, :2].numpy(), self.inbreeding.numpy())
        rows = (
            is_real
            * torch.from_numpy(luck).rsqrt()[:, None]
            * torch.tensor([-0.5, -0.5, 1.0], dtype=torch.float64)
        )
        selfed = is_real[:, 0] & (levels[:, 0] == levels[:, 1])  # one parent counts twice
        rows[selfed, 1], rows[selfed, 0], is_real[selfed, 0] = 2 * rows[selfed, 1], 0, False
        self.cliques = [levels.where(levels >= 0, own[:, None])]
        graph = Graph(self.size, [Blocks(self.cliques[0], is_real, 1)])
        self._precision = Conditionals(graph, [Regressions(rows[:, None], rows[None, :, None][:0])])

    def precision(self, params: Tensor) -> PriorPrecision:
        return self._precision

    def variances(self, params: Tensor) -> Tensor:
        return 1 + torch.nn.functional.pad(self.inbreeding, (0, 1))


def _luck(parents: np.ndarray, inbreeding: np.ndarray) -> np.ndarray:
    """The variance that each individual has beyond its parents' mean."""
    return (1 - np.append(1 + inbreeding, 0)[parents].sum(axis=1) / 4).clip(min=_LEAST_LUCK)


def _read(frame: pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
    """The labels, and each one's parents."""
    codes, labels = shared_codes(frame)
    if (codes[:, 0] < 0).any():
        raise DataError(
            f"Row {frame.index[codes[:, 0].argmin()]!r} of the pedigree names no individual."
        )
    for zero in np.flatnonzero(labels.isin([0, "0"])):
        own = codes[codes[:, 0] == zero]
        if not len(own) or (own[:, 1:] == zero).any():  # else an individual is numbered 0
            codes, labels = codes[codes[:, 0] != zero], labels.delete(zero)
            codes = np.where(codes == zero, -1, codes - (codes > zero))
    parents = np.full((len(labels), 2), -1)
    parents[codes[:, 0]] = codes[:, 1:]
    if (differs := (np.sort(parents[codes[:, 0]]) != np.sort(codes[:, 1:])).any(axis=1)).any():
        raise DataError(
            f"The pedigree lists {labels.tolist()[codes[differs][0, 0]]!r} twice, with other "
            "parents. Keep one of its rows."
        )
    return labels, parents


def _generations(labels: pd.Index, parents: np.ndarray) -> np.ndarray:
    generation, left, number = np.full(len(parents), -1), np.arange(len(parents)), 0
    while len(left):
        is_known = np.append(generation >= 0, True)
        if not (is_ready := is_known[parents[left]].all(axis=1)).any():
            own = left[0]
            for _ in left:  # going up among those that are left must end in a loop
                own = next(x for x in parents[own] if not is_known[x])
            raise DataError(
                f"In the pedigree, {labels.tolist()[own]!r} is its own ancestor. Correct "
                "its parents."
            )
        generation[left[is_ready]], left, number = number, left[~is_ready], number + 1
    return generation


def _inbreeding(parents: np.ndarray, generation: np.ndarray) -> np.ndarray:
    """Half of the parents' relationship (Meuwissen and Luo, 1992), a few ancestors at a time.

    It is a sum over their common ancestors: its share in the one, times its share in the other,
    times its luck. That luck needs only the ancestors that are older still.
    """
    size, found = len(parents), np.zeros(len(parents))
    is_parent = np.bincount(parents[parents >= 0], minlength=size) > 0
    children, side = np.nonzero((parents >= 0) & is_parent[:, None])
    halves = np.full(len(children), 0.5), (children, parents[children, side])
    inherits, bred = (
        sparse.csr_array(halves, shape=(size, size)),
        np.flatnonzero((parents >= 0).all(axis=1)),
    )
    keys, mating = np.unique(parents[bred] @ [size, 1], return_inverse=True)
    sires, dams = np.divmod(keys, size)
    for number in range(generation.max()):
        alike = np.flatnonzero(is_parent & (generation == number))
        for own in np.array_split(alike, 1 + len(alike) // _ANCESTORS_AT_ONCE):
            places = own, np.arange(len(own))
            shares = step = sparse.csr_array((np.ones(len(own)), places), shape=(size, len(own)))
            while (step := inherits @ step).nnz:
                shares = shares + step
            common = shares[sires].multiply(shares[dams]) @ _luck(parents[own], found)
            found[bred] += common[mating] / 2
    return found
