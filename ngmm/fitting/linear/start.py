"""The linear model of a formula, and a place for its optimiser to start."""

import math
import operator
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.families.support import DISCRETE
from ngmm.fitting.linear.conditioning import Roots, whitening
from ngmm.fitting.linear.optimiser import maximise
from ngmm.fitting.linear.variances import diagonals, long_step
from ngmm.fitting.source import LocalSource, Source
from ngmm.fitting.subsample import subsample
from ngmm.formula.design import Design, Layout, RandomSpec
from ngmm.likelihood.choice import has_closed_form
from ngmm.priors.base import RESIDUAL
from ngmm.priors.process import Process
from ngmm.terms.base import Term
from ngmm.terms.levels import priors_of
from ngmm.terms.linear import Linear, RandomLinear
from ngmm.terms.model import Model
from ngmm.terms.placeholders import Constant

_PILOT_SHARE, _FEWEST_PILOT_ROWS = 1 / 8, 5000
_PILOT_ERROR = 0.3  # a larger standard error, as of a rare level, could make a bad start
_LEAST_SD = 0.1  # zero is always stationary, so a search is slow to leave it


def start(source: Source, family: Family) -> tuple[Model, Tensor]:
    """Each fixed network is zero here, and each random one a random intercept."""
    layout, roots = source.layout, reduce(operator.add, source.map(Roots.of))
    if layout.categories:
        family = family.with_categories(layout.categories)
    columns = {
        part: _Columns(root, layout.part(part).fixed_names)
        for part, root in {MAIN: roots.fixed, **roots.parts}.items()
    }
    main, shape = (
        columns.pop(MAIN),
        torch.tensor(list(family._shapes.values()), dtype=torch.float64),
    )
    shares = np.zeros(2)
    if ZERO in columns or layout.categories:
        shares = np.sum(source.map(partial(_frequencies, layout)), axis=0) / source.nobs

    if has_closed_form(family):
        coefficients, unit = main.least_squares()
        dispersion = unit**2 * main.mass / source.nobs
    else:
        if layout.categories:
            if not shares.all():
                raise DataError("A category of the response has no rows, so no thresholds fit it.")
            cuts = family.link(torch.tensor(shares).cumsum(dim=0)[:-1])
            level, unit, dispersion, shape = -float(cuts[0]), 1.0, 1.0, cuts.diff().log()
        else:
            mean, spread = main.moments()
            if family.needs_resistant_start:
                mean, spread = _resistant(source.sample) or (mean, spread)
            mean /= 1 - shares[0] * ("hurdle" in layout.arguments) * (family.support != "binomial")
            level, unit, dispersion = _typical(
                family._given(shape), mean, spread, main.mass / source.nobs
            )
        coefficients = main.level(level)

    pairs = zip(layout.random, roots.random, strict=True)
    sizes = {name: prior.typical_variance for name, prior in layout.priors.items()}
    random = tuple(random_term(x, root, main.mass / sizes.get(x.group, 1)) for x, root in pairs)
    networks = tuple(Constant(free=False) for _ in layout.networks)
    parts = {part: own.term for part, own in columns.items()}
    model = Model(
        layout,
        family,
        float(unit),
        main.term,
        networks,
        random,
        parts,
        priors_of(layout, source.sample, source.map),
    )
    model = replace(model, folded=_foldable(source, model))
    chance = max(shares[0] * (1 if "hurdle" in layout.arguments else 0.5), 0.01)
    levels = {ZERO: math.log(chance / (1 - chance)), DISPERSION: math.log(dispersion)}
    others = [own.level(levels[part]) for part, own in columns.items()]
    last = shape.new_tensor([levels[DISPERSION]] * model.has_dispersion)
    plain = torch.cat([coefficients / unit, *others, shape, last])

    piloted = _from_pilot(source, model, plain)
    return model, _with_effects(source, model, plain) if piloted is None else piloted


def _foldable(source: Source, model: Model) -> str | None:
    """A map too large to be exact, if it and the noise are each of one size in every row."""
    if not (model.is_correlated and has_closed_form(model.density)) or RESIDUAL in model.priors:
        return None
    scaled = {spec.group for spec in model.layout.random if spec.network}
    maps = [
        name
        for name, prior in model.priors.items()
        if isinstance(prior, Process)
        and prior.axes > 1
        and prior.is_approximate
        and name not in scaled
    ]
    is_even = maps and all(source.map(lambda x: bool(((x.weight == 1) & (x.count == 1)).all())))
    return maps[0] if is_even else None


def _with_effects(source: Source, model: Model, guess: Tensor) -> Tensor:
    """From a guess at the parameters of the model without random effects."""
    plain, size = guess.clone(), model.linear.size
    if model.random and not has_closed_form(model.density):
        simple = without_random(model)
        plain = maximise(source.objective(simple, "auto"), plain, rough=True).params
        if not model.layout.categories:  # the random effects have been taken for tails
            plain[simple.shape_slice] = guess[simple.shape_slice]
    if model.random and model.has_dispersion:  # they will take some of the dispersion too
        floor = math.log(0.1) if model.family.support in DISCRETE else -math.inf
        plain[-1] = plain[-1].clamp(min=floor) - math.log(2)
    priors, last = (
        (prior.start() for prior in model.priors.values()),
        len(plain) - model.has_dispersion,
    )
    return torch.cat(
        [plain[:size], random_start(model, 0.7), plain[size:last], *priors, plain[last:]]
    )


def _from_pilot(source: Source, model: Model, guess: Tensor) -> Tensor | None:
    """A rough fit to some groups of a large table, if they determine every parameter."""
    design = source.sample
    is_large = source.is_local and len(design) * _PILOT_SHARE >= _FEWEST_PILOT_ROWS
    if (
        not is_large
        or len(design.codes) != 1
        or model.is_correlated
        or has_closed_form(model.density)
    ):
        return None
    design = subsample(design, len(design) * _PILOT_SHARE, seed=0)
    ((group, labels),) = model.layout.groups.items()
    kept, codes = np.unique(design.codes[group], return_inverse=True)
    model = replace(model, layout=replace(model.layout, groups={group: labels[kept]}))
    pilot = LocalSource(model.layout, replace(design, codes={group: codes}))
    objective, params = pilot.objective(model, "auto"), _with_effects(pilot, model, guess)
    found = maximise(objective, params, coarse=True, rough=True, propose=partial(long_step, model))
    excess = found.information - torch.eye(len(params)) / _PILOT_ERROR**2
    if not math.isfinite(found.value) or torch.linalg.cholesky_ex(excess).info:
        return None
    places = diagonals(model)[0]
    sds = found.params[places]
    return found.params.index_copy(0, places, sds.abs().clamp(min=_LEAST_SD).copysign(sds))


class _Columns:
    """One predictor's linear columns, whitened, from their `Roots`."""

    def __init__(self, root: np.ndarray, names: tuple[str, ...]) -> None:
        columns, (self.ones, self.offset, self.y) = root[:, :-3], root[:, -3:].T
        self.mass = self.ones @ self.ones
        matrix = whitening(columns[:-3], self.mass, names[:1] == ("Intercept",))
        self.term, self.basis = Linear(torch.from_numpy(matrix)), columns @ matrix

    def level(self, value: float) -> Tensor:
        """The parameters that bring the predictor closest to one value in every row."""
        return torch.from_numpy(self.basis.T @ (value * self.ones - self.offset) / self.mass)

    def moments(self) -> tuple[float, float]:
        """The response's mean and standard deviation."""
        mean = self.y @ self.ones / self.mass
        return mean, np.linalg.norm(self.y - mean * self.ones) / math.sqrt(self.mass)

    def least_squares(self) -> tuple[Tensor, float]:
        """The parameters, and the root mean square residual."""
        target = self.y - self.offset
        coefficients = self.basis.T @ target / self.mass
        left = float(np.linalg.norm(target - self.basis @ coefficients))
        if not left > 1e-13 * np.linalg.norm(self.y):
            raise DataError(
                "The linear terms give the response exactly, so no variance is left to estimate. "
                "Check that no predictor is computed from the response."
            )
        return torch.from_numpy(coefficients), left / math.sqrt(self.mass)


def _frequencies(layout: Layout, design: Design) -> np.ndarray:
    """Of each ordinal category; or of zeros, and the rest."""
    codes = design.y if layout.categories else design.y > 0
    return np.bincount(codes.astype(np.int64), design.count, minlength=layout.categories or 2)


def _resistant(design: Design) -> tuple[float, float] | None:
    """A centre and a spread that no outlier sets, unless most responses are tied."""
    centre = float(np.median(design.y))
    spread = 2 * float(np.median(np.abs(design.y - centre)))
    return (centre, spread) if spread else None


def without_random(model: Model) -> Model:
    return replace(
        model,
        layout=replace(model.layout, random=(), groups={}, processes={}, priors={}),
        random=(),
        priors={},
        folded=None,
    )


def random_start(model: Model, total_sd: float) -> Tensor:
    """The random terms' parameters for independent effects of equal size."""
    sd = total_sd / math.sqrt(max(1, sum(term.outputs for term in model.random)))
    parts = [
        term.start(sd)
        if isinstance(term, RandomLinear)
        else torch.full((term.size,), sd, dtype=torch.float64)
        for term in model.random
    ]
    return torch.cat([torch.zeros(0, dtype=torch.float64), *parts])


def _typical(family: Family, mean: float, spread: float, weight: float) -> tuple[float, ...]:
    """The linear predictor at the response's mean, the size of an effect, and the dispersion."""
    link = family.link
    if link.name != "identity" and not mean > 1e-3 * spread and family.support == "real":
        mean = -abs(mean) - spread if link.name == "inverse" and mean < 0 else spread
    means = torch.tensor([mean, mean + 1e-6 * abs(mean or 1)], dtype=torch.float64)
    level, nearby = link(means).tolist()
    unit = abs(nearby - level) / float(means[1] - means[0]) * spread
    if family._restricted:
        unit = min(unit, 0.3 * abs(level))
    elif family.support in ("count", "binomial"):
        unit = 1.0
    elif link.name != "identity":
        unit = min(unit, 1.0)
    dispersion = 0.5
    if family.support not in DISCRETE:
        variance = float(family.variance(means[0], means.new_ones(())))
        dispersion = weight * spread**2 / (variance if variance < math.inf else 1)
    return level, unit or 0.3 * abs(level), dispersion


def random_term(spec: RandomSpec, root: np.ndarray | None, mass: float) -> Term:
    if root is None:
        return Constant(free=True)
    if spec.correlated:
        matrix = whitening(root, mass, spec.names[0] == "Intercept")
    else:
        sizes = np.linalg.norm(root, axis=0) / math.sqrt(mass)
        matrix = np.eye(len(sizes))[:, sizes > 0] / sizes[sizes > 0]
    if not matrix.shape[1]:
        raise DataError(
            f"The random effect '{spec.names[0]}' of '{spec.group}' is zero in every row, so its "
            "variance cannot be estimated. Remove the term."
        )
    return RandomLinear(torch.from_numpy(matrix), spec.correlated)
