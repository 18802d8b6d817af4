"""How much each member counts in the average."""

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.member import Member, layer_mask

# Shares follow this root of the evidence: it is only approximate, and errors cancel in an average.
TEMPERATURE = 2.5
_SYMMETRY = 0.8
_MOST_CREDIT = 28.0  # the log of the number of ways to reorder and flip twelve units
_LEAST_SHARE = 0.06  # beside the largest
_LINEAR_BONUS = 3.0  # its prior log odds


def merit(member: Member) -> float:
    """The log evidence, less a cost for the optional parts.

    Laplace's method sees one of the many modes at which hidden units give nearly the same
    function, so layers are credited for the rest in proportion to their degrees of freedom.
    """
    costs = sum(cost for _, cost in member.prior.optional_parts())
    credit = _SYMMETRY * float(member.edf[layer_mask(member.model)].sum())
    return member.evidence - costs / 2 + min(credit, _MOST_CREDIT)


def weigh(linear: Member | None, curved: list[Member]) -> tuple[list[Member], Tensor]:
    """The members that count, best first, and their shares.

    The linear member is set against the others as a whole, so that their number gives no edge.
    """
    merits = torch.tensor([merit(member) for member in curved], dtype=torch.float64)
    members, shares = list(curved), (merits / TEMPERATURE).softmax(0)
    if linear:
        odds = merit(linear) + _LINEAR_BONUS - (merits.max() if curved else -torch.inf)
        share = torch.as_tensor(odds, dtype=torch.float64).sigmoid()
        members, shares = [*curved, linear], torch.cat([shares * (1 - share), share[None]])
    shares, order = shares.sort(descending=True, stable=True)
    shares = shares[shares > _LEAST_SHARE * shares[0]]
    return [members[k] for k in order[: len(shares)]], shares / shares.sum()
