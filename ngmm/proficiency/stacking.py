"""A design of students as one of (student, domain) rows, in groups of (school, domain).

Every term then has an output for each domain, and the domains' school effects are independent.
Under a full covariance the groups are the students instead, with an effect for each domain.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.formula import Design, Layout, NetworkInputs, NetworkSpec, RandomSpec
from ngmm.terms.linear import RandomLinear, as_tensor

_DOMAIN = "<domain>"
_STUDENT = "student"


def stack_layout(layout: Layout, domains: pd.Index, full: bool) -> Layout:
    def network(spec: NetworkSpec) -> NetworkSpec:
        return replace(
            spec,
            categorical=(*spec.categorical, _DOMAIN),
            levels=(*spec.levels, len(domains)),
            columns=(*spec.columns, _DOMAIN),
            options={**spec.options, "tasks": len(domains)},
        )

    random = tuple(replace(s, network=s.network and network(s.network)) for s in layout.random)
    groups = {name: pd.RangeIndex(len(x) * len(domains)) for name, x in layout.groups.items()}
    if full:
        random = (RandomSpec(_STUDENT, tuple(map(str, domains)), True, None),)
        groups = {_STUDENT: pd.RangeIndex(0)}
    return Layout(
        tuple(f"{name} ({domain})" for domain in domains for name in layout.fixed_names),
        tuple((*columns, _DOMAIN) for _ in domains for columns in layout.fixed_columns),
        tuple(map(network, layout.networks)),
        random,
        groups,
    )


def stack(design: Design, domains: int, full: bool) -> Design:
    """`y` numbers the rows. A student's rows are adjacent, and share their entry of `rows`."""
    student, domain = np.divmod(np.arange(len(design) * domains), domains)
    rows, indicators = design.take(student), np.eye(domains)[domain]

    def columns(x: np.ndarray) -> np.ndarray:
        return (indicators[:, :, None] * x[:, None]).reshape(len(x), domains * x.shape[1])

    def inputs(x: NetworkInputs) -> NetworkInputs:
        return replace(x, codes=np.column_stack([x.codes, domain]))

    random = tuple(inputs(z) if isinstance(z, NetworkInputs) else columns(z) for z in rows.random)
    codes = {name: school * domains + domain for name, school in rows.codes.items()}
    return replace(
        rows,
        y=np.arange(len(rows), dtype=np.float64),
        fixed=columns(rows.fixed),
        networks=tuple(map(inputs, rows.networks)),
        random=(indicators,) if full else random,
        codes={_STUDENT: student} if full else codes,
    )


def with_plain_effects(stacked: Design, domains: int) -> Design:
    """The design with each random term's own columns, which all domains whiten alike."""
    random = (
        z.reshape(len(z), domains, -1).sum(axis=1) if isinstance(z, np.ndarray) else z
        for z in stacked.random
    )
    return replace(stacked, random=tuple(random))


@dataclass(frozen=True)
class ByDomain(RandomLinear):
    """Loadings z L, with an L for each domain. The parameters are one domain's after another."""

    domains: int

    @property
    def size(self) -> int:
        return self.domains * self._one.size

    @property
    def _one(self) -> RandomLinear:
        return RandomLinear(self.whitening, self.correlated)

    def factor(self, params: Tensor) -> Tensor:
        """(domains, rank, rank)."""
        return torch.stack([self._one.factor(own) for own in params.view(self.domains, -1)])

    def start(self, sd: float) -> Tensor:
        return self._one.start(sd).repeat(self.domains)

    def prepare(self, inputs: np.ndarray) -> Tensor:
        """(rows, domains, rank), with zeros outside each row's domain."""
        return as_tensor(inputs).unflatten(1, (self.domains, -1)) @ self.whitening

    def value(self, params: Tensor, prepared: Tensor) -> Tensor:
        return prepared.flatten(1) @ self.factor(params).flatten(0, 1)

    def tangents(self, params: Tensor, prepared: Tensor) -> list[tuple[Tensor, Tensor]]:
        each = [self._one.tangents(params, own) for own in prepared.unbind(1)]
        firsts = torch.arange(self.domains)[:, None] * self._one.size
        return [
            (torch.cat([matrix for matrix, _ in output], dim=1), (firsts + output[0][1]).flatten())
            for output in zip(*each, strict=True)
        ]
