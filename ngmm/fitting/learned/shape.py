"""The density of the effects: the mixture of normals that held-out groups support."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ngmm.fitting.learned.evidence import Evidence
from ngmm.priors.learned import MEAN_UNIT, SHAPE_SDS

_FOLDS = 5
_WORTH = 1.0  # the gain in the held-out log score for which a component is added
_MOST_COMPONENTS = 3
# Each splits the widest component in two: the new one's log odds, its move in sds, and its log sd.
_SPLITS = ((0.0, 2.5, 0.0), (-1.2, 1.5, 0.5), (-1.2, -1.5, 0.5), (-1.8, 0.0, 1.0))
_BOUNDS = ((-8.0, 8.0), (-12.0, 12.0), (-3.5, 2.0))  # well past where the groups' nodes lie
_UNITS = np.array([[1.0], [MEAN_UNIT], [1.0]])


@dataclass(frozen=True)
class Total:
    """Under a log link: what the groups' totals say of log E exp(sd * gamma), their mean's factor.

    The likelihood hardly sees the far right tail, and that tail can make up nearly all of a mean.
    """

    sd: float
    estimate: float
    error: float

    def miss(self, mixture: np.ndarray) -> tuple[float, np.ndarray]:
        """Return by how many errors a mixture's factor misses the estimate, and the slopes."""
        odds, means, variances = mixture[0], mixture[1], self.sd**2 * np.exp(2 * mixture[2])
        logs = odds + self.sd * means + variances / 2
        whole, scale = np.logaddexp.reduce(logs), np.logaddexp.reduce(odds)
        shares = np.exp(logs - whole)
        slopes = np.stack([shares - np.exp(odds - scale), shares * self.sd, shares * variances])
        return (whole - scale - self.estimate) / self.error, slopes / self.error

    def cost(self, mixture: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a loss that is a parabola near the estimate and a line far off, and its slopes."""
        miss, slopes = self.miss(mixture)
        root = np.sqrt(1 + (miss / 4) ** 2)
        return 16 * (root - 1), miss / root * slopes


@dataclass(frozen=True)
class Shape:
    """A mixture in the units of the normal fit's gamma. It is not standardised."""

    mixture: np.ndarray  # (3, components): log odds, means and log sds
    value: float  # of the penalised likelihood

    @property
    def count(self) -> int:
        return self.mixture.shape[1]

    def moments(self) -> tuple[float, float]:
        """Return its mean and standard deviation."""
        odds, means, log_sds = self.mixture
        weights = np.exp(odds - np.logaddexp.reduce(odds))
        mean = weights @ means
        return float(mean), float(np.sqrt(weights @ ((means - mean) ** 2 + np.exp(2 * log_sds))))

    def params(self) -> np.ndarray:
        """Return the shape's parameters, as `Learned` has them."""
        return _relative(self.mixture).T.ravel()


def learn_shape(evidence: Evidence, total: Total | None) -> Shape:
    """Return the normal, with as many further components as each earn their place."""
    best = fit_shape(evidence, total, np.zeros((3, 1)))
    while best.count < _MOST_COMPONENTS:
        wider = widened(evidence, total, best)
        # A gain that is small in the fitted groups would be smaller still in held-out ones.
        if wider.value < best.value + 2 * _WORTH:
            break
        if _held_out(evidence, total, wider) < _held_out(evidence, total, best) + _WORTH:
            break
        best = wider
    return best


def widened(evidence: Evidence, total: Total | None, shape: Shape) -> Shape:
    """Return the best mixture that is found with one more component."""
    starts = (_split(shape.mixture, *split) for split in _SPLITS)
    return max((fit_shape(evidence, total, x) for x in starts), key=lambda x: x.value)


def fit_shape(evidence: Evidence, total: Total | None, start: np.ndarray) -> Shape:
    """Return the nearest maximum of the penalised likelihood."""

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = penalised(evidence, total, point.reshape(3, -1))
        return -value / size, -slopes.ravel() / size

    size, bounds = np.sqrt(len(evidence.nodes)), np.repeat(_BOUNDS, start.shape[1], axis=0)
    point = start.ravel().clip(*bounds.T)
    options = {"ftol": 1e-7, "gtol": 1e-3, "maxiter": 60}
    found = optimize.minimize(
        loss, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return Shape(found.x.reshape(3, -1), -found.fun * size)


def penalised(
    evidence: Evidence, total: Total | None, mixture: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the log-likelihood, less the weak priors' and the totals' costs, and its slopes."""
    value, slopes = _loglik(evidence, mixture)
    relative = _relative(mixture)
    pull = relative / np.square(SHAPE_SDS)[:, None]
    value -= (pull * relative).sum() / 2
    slopes[2, 0] += pull[1] @ relative[1]
    pull[1] /= MEAN_UNIT * np.exp(mixture[2, 0])
    slopes -= np.column_stack([-pull.sum(axis=1), pull])
    cost, by = (0.0, 0.0) if total is None else total.cost(mixture)
    return value - cost, slopes - by


def _loglik(evidence: Evidence, mixture: np.ndarray) -> tuple[float, np.ndarray]:
    """Arrays are (components, groups, nodes)."""
    odds, means, log_sds = mixture[..., None, None]
    log_weights, own = odds - np.logaddexp.reduce(odds), np.exp(2 * log_sds)
    variances, gaps = own + evidence.blur[:, None], evidence.nodes - means
    pulls = gaps / variances
    logs = (log_weights - np.log(variances) / 2) + evidence.log_weights - gaps * pulls / 2
    top = logs.max(axis=(0, 2))[:, None]
    shares = np.exp(logs - top)
    shares /= (sums := shares.sum(axis=(0, 2))[:, None])
    each = shares, shares * pulls, shares * (pulls**2 - 1 / variances) * own
    slopes = np.stack([x.sum(axis=(1, 2)) for x in each])
    slopes[0] -= len(sums) * np.exp(log_weights.ravel())
    return float((top + np.log(sums)).sum()), slopes


def _relative(mixture: np.ndarray) -> np.ndarray:
    found = (mixture[:, 1:] - mixture[:, :1]) / _UNITS
    found[1] /= np.exp(mixture[2, 0])
    return found


def _split(mixture: np.ndarray, odds: float, move: float, log_sd: float) -> np.ndarray:
    """Return the mixture with one more component, and the same mean and variance."""
    widest = int(np.argmax(mixture[0] + 2 * mixture[2]))
    pair = Shape(np.array([[0, odds], [0, move], [0, log_sd]]), 0.0)
    (mean, sd), (own_odds, own_mean, own_log_sd) = pair.moments(), mixture[:, widest]
    found = pair.mixture - [[np.logaddexp(0, odds) - own_odds], [mean], [np.log(sd) - own_log_sd]]
    found[1] = own_mean + found[1] * np.exp(own_log_sd) / sd
    return np.column_stack([np.delete(mixture, widest, axis=1), found])


def _held_out(evidence: Evidence, total: Total | None, shape: Shape) -> float:
    """Return the log score of each fold under the others' fit, less the cost of the totals."""
    folds = np.random.default_rng(0).permutation(len(evidence.nodes)) % _FOLDS
    score = 0.0 if total is None else -total.cost(shape.mixture)[0]
    for fold in np.unique(folds):
        rest = (
            None if total is None else replace(total, error=total.error / np.sqrt(1 - 1 / _FOLDS))
        )
        found = fit_shape(evidence.take(folds != fold), rest, shape.mixture)
        score += _loglik(evidence.take(folds == fold), found.mixture)[0]
    return score
