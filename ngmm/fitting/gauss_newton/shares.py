"""How much each member counts in the average."""

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.member import Member
from ngmm.terms.smooth.network import Network

_SYMMETRY = 0.5
_TEMPERATURE = 2.0
_LEAST_SHARE = 0.03


def merit(member: Member) -> float:
    """The log evidence, less the cost of the optional parts.

    Laplace's method sees one of the many modes at which hidden units give nearly the same
    function, so layers are credited for the rest in proportion to their degrees of freedom.
    """
    found = member.evidence - sum(cost for _, cost in member.prior.optional_parts())
    for term, own in zip(member.model.terms, member.model.slices, strict=True):
        if isinstance(term, Network):
            found += _SYMMETRY * float(term.split(member.edf[own])[2].sum())
    return found


def weigh(members: list[Member]) -> tuple[list[Member], Tensor]:
    """The members that count, best first, and their shares."""
    members = sorted(members, key=merit, reverse=True)
    merits = torch.tensor([merit(member) for member in members], dtype=torch.float64)
    shares = (merits / _TEMPERATURE).softmax(0)
    shares = shares[shares > _LEAST_SHARE * shares[0]]
    return members[: len(shares)], shares / shares.sum()
