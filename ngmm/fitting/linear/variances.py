"""The parameters of the linear random terms: which are zero, and how to step towards the rest."""

import torch
from torch import Tensor

from ngmm.families.support import DISCRETE
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_FAR = 200.0  # twice the gain in log-likelihood that a step promises


def random_span(model: Model) -> slice:
    return slice(model.slices[len(model.networks)].stop, model.slices[-1].stop)


def diagonals(model: Model) -> tuple[Tensor, Tensor]:
    """The places of the Cholesky factors' diagonals, and the number of groups behind each."""
    pairs = [
        (model.slices[place].start + entry, len(model.layout.groups.get(group, ())))
        for group, places in model.factors.items()
        for place in places
        if isinstance(term := model.terms[place], RandomLinear)
        for entry in term.start(1.0).nonzero()[:, 0].tolist()
    ]
    places, groups = torch.tensor(pairs, dtype=torch.int64).reshape(-1, 2).T
    return places, groups


def is_singular(model: Model, params: Tensor) -> bool:
    """Whether a variance is zero, or a correlation is 1 or -1."""
    return bool((params[diagonals(model)[0]].abs() < 1e-7).any())


def zeros(model: Model, params: Tensor, information: Tensor) -> Tensor:
    """The diagonals that are small, and that the likelihood cannot tell from zero."""
    places = diagonals(model)[0]
    sizes = params[places].abs()
    return places[(sizes < 1e-2) & (information.diagonal()[places].abs() * sizes**2 < 1e-8)]


def long_step(
    model: Model, params: Tensor, gradient: Tensor, information: Tensor, newton: Tensor
) -> Tensor:
    """Newton's step, with each standard deviation s sent to the maximum of a better local model.

    Far from its maximum the likelihood is no parabola in s. It is close to that of G normal means,
    -G (log v + S / v) / 2 with v = s^2 + c, whose S and c follow from the slope and curvature.
    """
    is_alpha = model.has_dispersion and model.family.support in DISCRETE
    if is_alpha and -30 < params[-1] < -4 and newton[-1] < -0.8:
        # Such a step in log(alpha) means that the best alpha is zero, which it would creep towards.
        return torch.cat([newton[:-1], -32 - params[-1:]])
    if model.is_correlated:  # the levels are not G independent means
        return _hastened(information, newton)
    if newton @ gradient < _FAR:
        return newton if model.is_simple else _hastened(information, newton)
    places, groups = diagonals(model)
    sd = params[places]
    slope = sd * gradient[places] / groups
    curvature = sd**2 * information.diagonal()[places] / groups
    share = ((slope**2 + (slope + curvature) / 2).sqrt() - slope).clamp(max=1)  # s^2 / v
    step = sd * ((1 + slope / share**2).clamp(0.1, 100).sqrt() - 1)
    return newton.index_copy(0, places, step.where(share > 0.3, newton[places]))


def _hastened(information: Tensor, newton: Tensor) -> Tensor:
    """Newton's step, made longer along any axis where it is long and yet gains next to nothing.

    The best value is then infinite, as is the logit of the chance of extra zeros that are absent,
    and Newton's method would creep towards it by one unit a step.
    """
    curvatures, axes = torch.linalg.eigh(information)
    along = axes.T @ newton
    is_flat = (curvatures > 0) & (curvatures * along**2 < 0.02) & (along.abs() > 0.3)
    return newton + axes @ (3 * along * is_flat)
