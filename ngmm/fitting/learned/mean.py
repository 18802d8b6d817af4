"""The mean of the effects: ridge regressions of the groups' estimates on their average inputs.

Each candidate reads some of the inputs, along lines or through radial units. Leaving out a group
has a closed form, so the candidates are weighted by how well they foretell held-out groups.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ngmm.fitting.learned.evidence import Evidence
from ngmm.priors.centre import radial_units

# Variances are shares of that of the effects, which is 1.
_LEFT = np.geomspace(0.02, 1.5, 10)  # that the mean may leave
_EXPLAINED = np.geomspace(0.02, 3, 6)  # of the mean itself, before the data
_KNOTS = 60
_WIDTHS = (0.7, 1.5)  # of the units that read every input, in standard deviations
_SUBSETS = ((2, 0.5), (3, 1.0), (4, 2.0), (2, 1.0), (3, 0.5), (4, 1.0), (2, 2.0), (3, 2.0))
_TEMPER = 0.3  # held-out scores are noisy, so they count only this much in the weights
_OUTLIER = 4.0  # about the most that one group can lose in its score, so that none decides alone
_SLIGHT = 1e-3  # the weight under which a candidate is dropped
_RANK_TOLERANCE = 1e-4  # an eigenvalue of the knots' kernel under this adds nothing


@dataclass(frozen=True)
class Candidate:
    """A basis of unit size: some averages, and perhaps a block of radial units over them."""

    chance: float  # before the data
    lines: np.ndarray  # (inputs, columns)
    scales: np.ndarray | None = None  # as a row of `Centre.scales`
    bumps: np.ndarray | None = None  # (knots, columns)

    def basis(self, averages: np.ndarray, knots: np.ndarray) -> np.ndarray:
        found = averages @ self.lines
        if self.scales is None:
            return found
        return found + radial_units(averages, knots, self.scales) @ self.bumps


@dataclass(frozen=True)
class Ridges:
    """One candidate's fits, for each pair of variances."""

    weights: np.ndarray  # (fits, 1 + columns), the intercept first
    held_out: np.ndarray  # (fits, groups) each group's mean, as the others foretell it
    scores: np.ndarray  # (fits, groups) the log density of its estimate, likewise
    edf: np.ndarray  # (fits,)


@dataclass(frozen=True)
class Mean:
    """The weighted average of the candidates, in the units of gamma."""

    knots: np.ndarray
    scales: np.ndarray
    weights: np.ndarray  # as a column of `Centre.weights`
    root: np.ndarray  # (weights, any) of the weights' covariance before the data
    held_out: np.ndarray  # (groups,)
    gain: float  # in the held-out log score, over a constant
    edf: float


def learn_mean(averages: np.ndarray, evidence: Evidence, has_networks: bool) -> Mean:
    """Return the average. With networks, the last input is their value."""
    rng = np.random.default_rng(0)
    knots = averages[rng.permutation(len(averages))[:_KNOTS]]
    candidates = list(_candidates(averages, knots, has_networks, rng))
    fits = [ridges(x.basis(averages, knots), evidence) for x in candidates]
    scores = np.stack([x.scores for x in fits])  # (candidates, fits, groups)
    logs = _TEMPER * scores.sum(axis=2) + np.log([[x.chance] for x in candidates])
    # A group is judged under weights that it had no say in.
    without = special.softmax(logs[..., None] - _TEMPER * scores, axis=(0, 1))
    held_out = sum((x.held_out * own).sum(axis=0) for x, own in zip(fits, without, strict=True))
    whole = special.logsumexp(scores, axis=(0, 1), b=without)
    alone = special.softmax(logs[0, :, None] - _TEMPER * scores[0], axis=0)
    gain = float((whole - special.logsumexp(scores[0], axis=0, b=alone)).sum())

    shares = special.softmax(logs)
    shares *= shares.sum(axis=1, keepdims=True) > _SLIGHT
    shares /= shares.sum()
    kept = [x for x in zip(candidates, fits, shares, strict=True) if x[2].any()]
    blocks = [x.scales for x, _, _ in kept if x.scales is not None]
    first = end = 1 + averages.shape[1]
    weights, roots = np.zeros(first + len(blocks) * len(knots)), []
    for candidate, fit, share in kept:
        spread = np.zeros((len(weights), candidate.lines.shape[1]))
        spread[1:first] = candidate.lines
        if candidate.bumps is not None:
            spread[end : (end := end + len(knots))] = candidate.bumps
        own = share @ fit.weights
        weights += spread @ own[1:]
        weights[0] += own[0]
        roots.append(spread * np.sqrt(share @ np.tile(_EXPLAINED, len(_LEFT))))
    scales = np.reshape(blocks, (len(blocks), averages.shape[1]))
    edf = sum(float(share @ fit.edf) for _, fit, share in kept)
    return Mean(knots, scales, weights, np.hstack(roots), np.asarray(held_out), gain, edf)


def ridges(basis: np.ndarray, evidence: Evidence) -> Ridges:
    """Return the fits with a free intercept. Arrays are (left, explained, ...) along the way."""
    target, precision = evidence.estimate, 1 / (evidence.noise + _LEFT[:, None])
    total = precision.sum(axis=1, keepdims=True)
    centre, level = precision @ basis / total, precision @ target[:, None] / total
    centred = basis - centre[:, None]
    sizes, axes = np.linalg.eigh(centred.swapaxes(1, 2) @ (centred * precision[..., None]))
    turned, sizes = (centred @ axes).swapaxes(1, 2), sizes.clip(min=0)[:, None]
    variances = 1 / (1 / _EXPLAINED[:, None] + sizes)
    along = variances * (turned @ (precision * target)[..., None]).swapaxes(1, 2)
    slopes, fitted = along @ axes.swapaxes(1, 2), along @ turned + level[..., None]
    doubt = variances @ turned**2 + 1 / total[..., None]
    rest = (1 - doubt * precision[:, None]).clip(min=1e-9)
    errors, spread = (target - fitted) / rest, 1 / precision[:, None] / rest
    weights = np.concatenate([level[..., None] - slopes @ centre[..., None], slopes], axis=2)
    outlying = np.log(precision[-1]) / 2 - _OUTLIER
    scores = np.logaddexp(-(np.log(spread) + errors**2 / spread) / 2, outlying)
    found = weights, target - errors, scores
    edf = (variances * sizes).sum(axis=2).ravel()
    return Ridges(*(x.reshape(len(edf), -1) for x in found), edf)  # type: ignore[call-arg]


def _candidates(
    averages: np.ndarray, knots: np.ndarray, has_networks: bool, rng: np.random.Generator
) -> Iterator[Candidate]:
    """The constant comes first, and is as likely as each of the other kinds."""
    size = averages.shape[1]
    every, value = list(range(size)), [size - 1] * has_networks

    def lines(inputs: list[int]) -> np.ndarray:
        return np.eye(size)[:, inputs] / np.sqrt(len(inputs))

    def curved(chance: float, inputs: list[int], width: float) -> Candidate:
        scales = lines(inputs).sum(axis=1) / width
        sizes, axes = np.linalg.eigh(radial_units(knots, knots, scales))
        bumps = axes[:, sizes > _RANK_TOLERANCE] / np.sqrt(sizes[sizes > _RANK_TOLERANCE])
        spread = (radial_units(averages, knots, scales) @ bumps).var(axis=0).sum()
        both = linalg.block_diag(lines(inputs), bumps / np.sqrt(spread + 1e-12)) / np.sqrt(2)
        return Candidate(chance, both[:size], scales, both[size:])

    yield Candidate(1.0, np.zeros((size, 1)))
    yield Candidate(1.0, lines(every))
    yield from (Candidate(1 / size, lines([j])) for j in every)
    yield from (Candidate(1 / size, lines([j, *value])) for j in every[:-1] if value)
    yield from (curved(1 / len(_WIDTHS), every, width) for width in _WIDTHS)
    for count, width in _SUBSETS:
        if count < size - len(value):
            chosen = rng.choice(size - len(value), count, replace=False).tolist()
            yield curved(1 / len(_SUBSETS), chosen + value, width)
