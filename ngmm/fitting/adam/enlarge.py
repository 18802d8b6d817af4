"""On a large table, let a large network learn what the fitted ones leave.

Three perceptrons are trained on the working response of the marginal likelihood: two learn the
whole term afresh, and the finest only its residual. Held-out rows give each its share, or none.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.fitting.adam import folds
from ngmm.fitting.adam.ascent import Adam
from ngmm.fitting.adam.remainder import Remainder
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.progress import Progress
from ngmm.formula.design import Design
from ngmm.terms.deep.blueprint import CPU, Blueprint
from ngmm.terms.deep.builtin import Architecture
from ngmm.terms.deep.encoding import Encoded, Encoding, Feed
from ngmm.terms.deep.ensemble import Ensemble
from ngmm.terms.deep.periodic import Periodic
from ngmm.terms.enlargement import Enlargement, network_value

_IS_AFRESH = (1.0, 1.0, 0.0)  # of each perceptron: whether it learns the whole term
_HIDDEN, _KNOTS = (160, 160, 160), 64
_MEMBERS, _FOLDS = 3, 8  # each member has all three perceptrons, and holds out one fold
_RATE, _DECAY, _DROPOUT, _WARM_UP = 0.006, 0.02, 0.15, 0.15
_EPOCHS, _PASSES, _FEWEST_EPOCHS = 45, (300_000, 550_000), 6  # passes are rows times epochs
_BATCH, _MOST_STEPS = 256, 2400
_SIGNIFICANCE = (1.5, 3.0)  # standard errors of gain: to train a second member, and to be kept
_LEAST_GAIN = 0.003  # in log-likelihood a row, which is 0.6% of a normal response's squared error


@dataclass(frozen=True)
class _Member:
    state: dict[str, Tensor]
    moves: Tensor  # (rows, perceptrons): what each would add to the predictor
    is_held_out: Tensor  # (rows,)


def enlarge(
    design: Design, solution: Solution, settings: Settings, progress: Progress, place: int
) -> Enlargement | None:
    """For one of the main formula's networks; None if held-out rows show no clear gain."""
    model, inputs = solution.model, design.networks[place]
    left = Remainder(solution, design, settings.method)
    own = network_value(model, solution.params, place, inputs)
    afresh = own.new_tensor(_IS_AFRESH)
    centre = left.weight @ own / left.weight.sum()
    replaced = (own - centre)[:, None] * afresh
    spread = float(left.score.square().sum() / left.weight.square().sum()) ** 0.5
    units = own.new_tensor([max(left.root_mean_square(x), spread) for x in replaced.T])
    slopes = (left.score[:, None] + left.weight[:, None] * replaced) / units
    if not (slopes.isfinite().all() and spread > 0):
        return None

    encoding = Encoding.learn(model.layout.networks[place], inputs, design, _KNOTS)
    blueprint = Blueprint(Architecture("periodic", len(afresh), _HIDDEN), encoding)
    feed, rng = Feed(encoding, inputs, torch.float32, CPU), np.random.default_rng(settings.seed)
    fold = torch.from_numpy(folds.deal(design, design.rows, _FOLDS, rng))
    members: list[_Member] = []
    for k in range(_MEMBERS):
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        module, rows = blueprint.build(generator), (fold != k).nonzero()[:, 0]
        assert isinstance(module, Periodic)
        progress.stage(f"Large network {k + 1} of {_MEMBERS}", _schedule(len(rows))[0])
        _train(module, feed[rows], slopes[rows], left.weight[rows], generator, progress)
        moves = blueprint.run(module, feed, torch.arange(len(feed))) * units - replaced
        members.append(_Member(dict(module.state_dict()), moves, fold == k))
        shares = _shares(left, members, solution.network_edf[place] * afresh)
        if shares is None:
            return None
    assert shares is not None
    mixing = (shares * units / _MEMBERS)[:, None].repeat(_MEMBERS, 1, 1)
    share = float(shares @ afresh)
    large = Ensemble(blueprint, tuple(x.state for x in members), mixing, centre[None] * share)
    return Enlargement(place, large, share)


def _schedule(rows: int) -> tuple[int, int]:
    """The epochs, and the batches of each."""
    epochs = max(round(np.clip(_EPOCHS * rows, *_PASSES) / rows), _FEWEST_EPOCHS)
    return epochs, max(min(rows // _BATCH, max(_MOST_STEPS // epochs, rows // (8 * _BATCH))), 1)


def _train(
    module: Periodic,
    inputs: Encoded,
    slopes: Tensor,
    weight: Tensor,
    generator: torch.Generator,
    progress: Progress,
) -> None:
    """Climb the sum of slopes f - weight f^2 / 2 in one cycle of the rate, with no early stop."""
    epochs, batches = _schedule(len(weight))
    numbers, codes, _ = module.ranked(inputs)
    slopes, weight = (slopes / weight.mean()).float(), (weight / weight.mean()).float()[:, None]
    waves = [module.frequency, module.phase]
    others = [x for x in module.parameters() if not any(x is own for own in waves)]
    optimisers = Adam(waves, _RATE, memory=0.95), Adam(others, _RATE, _DECAY, memory=0.95)
    # Drawing dropout's masks at every step would cost as much as the step, so they are windows.
    size = len(weight) // batches + 1
    shape = len(_HIDDEN), module.count, size + 4 * _BATCH, _HIDDEN[0]
    masks = (torch.rand(shape, generator=generator, dtype=torch.float32) > _DROPOUT).float() / (
        1 - _DROPOUT
    )
    for epoch in range(epochs):
        order = torch.randperm(len(weight), generator=generator).tensor_split(batches)
        starts = torch.randint(4 * _BATCH, (batches,), generator=generator).tolist()
        for step, (rows, start) in enumerate(zip(order, starts, strict=True)):
            batch = Encoded(numbers[rows], codes[rows], None)
            with torch.enable_grad():
                found = module.of_ranked(batch, masks[:, :, start : start + len(rows)])
            found.backward((slopes[rows] - weight[rows] * found.detach()) / len(rows))
            done = (epoch + (step + 0.5) / batches) / epochs
            for optimiser in optimisers:
                optimiser.step(min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP)))
                optimiser.clear()
        progress.advance()


def _shares(left: Remainder, members: list[_Member], optimism: Tensor) -> Tensor | None:
    """Each perceptron's share by least squares on the held-out rows, if the gain is clear.

    The fitted networks have seen those rows, which is worth their degrees of freedom, and that
    `optimism` is given back to a perceptron that replaces them.
    """
    from scipy.optimize import nnls

    held = torch.stack([x.is_held_out for x in members]).any(dim=0)
    moves = torch.stack([x.moves * x.is_held_out[:, None] for x in members]).sum(dim=0)
    if not moves.isfinite().all():
        return None
    credit = optimism * left.noise * held.double().mean()
    slope, curvature = left.score @ moves + credit, (moves.T * left.weight) @ moves
    if len(members) == _MEMBERS:  # their average has less of the noise in which they differ
        apart = torch.stack([x.moves[~held] for x in members]).var(dim=0)
        noise = left.weight[~held] @ apart * left.weight[held].sum() / left.weight[~held].sum()
        own = 1 / torch.linalg.inv(curvature).diagonal()  # what no other perceptron shares
        curvature -= (torch.minimum(noise, 0.5 * own) * (1 - 1 / _MEMBERS)).diag()
    lower, failed = torch.linalg.cholesky_ex(curvature)
    if failed:
        return None
    target = torch.linalg.solve_triangular(lower, slope[:, None], upper=False)[:, 0]
    shares = torch.from_numpy(nnls(lower.T.numpy(), target.numpy())[0])
    luck = (left.score * (moves @ shares)).norm()
    gain = (left.gains(moves @ shares).sum() + credit @ shares) / left.count[held].sum()
    is_clear = slope @ shares > _SIGNIFICANCE[len(members) == _MEMBERS] * luck
    return shares if is_clear and gain > _LEAST_GAIN * left.noise else None
