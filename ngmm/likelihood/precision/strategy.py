"""How to factorise, chosen from the pattern alone.

Costs are rough seconds for one factorisation and its selected inverse. Only their ratios matter.
"""

import hashlib
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from ngmm.errors import DataError
from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision.chain import Chain
from ngmm.likelihood.precision.ordering import Elimination, dense_cost, minimum_degree

SMALL_REMAINDER = 600  # effects; a dense matrix then costs less than looking for a better way
DIRECT_COST = 0.8  # what an exact answer is worth, whatever an iterative one would cost
_PROBE_COST = 4e-8  # of each edge, for one probe
_WELL_MIXED = 10  # edges an effect, from which iteration converges quickly and probes are precise
_FEWEST_PROBES, _MOST_PROBES = 8, 64

_latest: dict[bytes, Chain | Elimination] = {}  # a fit asks for one plan many times
# Where a container states its memory limit, under cgroup v2 and v1.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def plan(factors: Sequence[Factor], parents: list[Tensor], columns: Tensor) -> Chain | Elimination:
    """The arguments are those of `Chain`."""
    if sum(f.size * f.rank for f in factors[len(parents) + 1 :]) <= SMALL_REMAINDER:
        return Chain(factors, parents, columns)
    shapes = repr([(f.size, f.rank) for f in factors]).encode()
    key = shapes + hashlib.sha256(columns.numpy().data).digest()
    if (found := _latest.get(key)) is None:
        _latest.clear()
        found = _latest[key] = _cheapest(factors, Chain(factors, parents, columns), columns)
    return found


def _cheapest(factors: Sequence[Factor], chain: Chain, columns: Tensor) -> Chain | Elimination:
    edges = sum(len(x.groups) * f.rank for x, f in zip(chain.edges, chain.factors, strict=True))
    care = 1 if edges > _WELL_MIXED * chain.remainder else 8
    probes = min(max(2**22 // edges, _FEWEST_PROBES) * math.isqrt(care), _MOST_PROBES)
    worth = DIRECT_COST * care
    worth = max(worth, DIRECT_COST * _PROBE_COST * probes * edges)
    dense = dense_cost(chain.remainder)
    dense += sum(x.cost * f.rank for x, f in zip(chain.edges, chain.factors, strict=True))
    if sparse := minimum_degree(factors, columns, min(dense, worth)):
        return sparse
    chain.probes = 0 if dense <= worth else probes
    return chain


def check_memory(factors: Sequence[Factor], chained: int) -> None:
    """What fills in is bounded by its cost. What is left grows with the rows and the effects."""
    ranks, rows = [f.rank for f in factors], len(factors[0].codes)
    numbers = rows * (8 * sum(ranks) + 5 * sum(ranks) ** 2 * (len(factors) > 1))
    numbers += 6 * sum(f.size * sum(ranks[k:chained]) ** 2 for k, f in enumerate(factors))
    if chained < len(factors):
        numbers += 20 * _FEWEST_PROBES * sum(f.size * f.rank for f in factors)
    if 8 * numbers > 2**28 and 8 * numbers > (available := memory()):
        raise DataError(
            f"{sum(f.size * f.rank for f in factors):,} random effects, {sum(ranks):,} in each of "
            f"{rows:,} rows, would take about {numbers / 2**27:,.1f} GiB, and this process can "
            f"have {available / 2**30:,.1f}. Drop a grouping factor or some of its slopes."
        )


def memory() -> int:
    """Bytes: the least of the machine's, the container's and the process's limits."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((x for x in limits if x > 0), default=2**35)
