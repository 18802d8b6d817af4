"""The time of each family and part over that of a Poisson fit, and over glmmTMB's.

Every model has ten covariates and a random intercept, and a further formula reads one covariate.
ngmm integrates exactly, and glmmTMB by Laplace's approximation. Times are of the processor.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import ngmm
from benchmarks.harness import Options, positive, progress, run, show
from benchmarks.peers import r

TRIALS = 10
Draw = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]  # given eta and x0


@dataclass(frozen=True)
class Model:
    family: str
    draw: Draw
    peer: str | None  # glmmTMB's family
    parts: dict[str, str] = field(default_factory=dict)


def _counts(rng: np.random.Generator, eta: np.ndarray, _: np.ndarray) -> np.ndarray:
    return rng.poisson(np.exp(eta))


def _overdispersed(rng: np.random.Generator, eta: np.ndarray, _: np.ndarray) -> np.ndarray:
    return rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta)))


def _amounts(rng: np.random.Generator, eta: np.ndarray, _: np.ndarray) -> np.ndarray:
    return rng.gamma(2, np.exp(eta) / 2)


def _shares(rng: np.random.Generator, eta: np.ndarray, _: np.ndarray) -> np.ndarray:
    return rng.beta(20 * expit(eta), 20 * expit(-eta)).clip(1e-12, 1 - 1e-12)


def _with_zeros(draw: Draw, truncated: bool = False) -> Draw:
    def found(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
        y = draw(rng, eta, x)
        while truncated and (again := y == 0).any():
            y[again] = draw(rng, eta[again], x[again])
        return y * (rng.random(len(y)) > expit(0.5 * x - 1))

    return found


HURDLE = {"hurdle": "~ x0"}
MODELS = {
    "poisson": Model("poisson", _counts, "poisson"),
    "zero-inflated-poisson": Model(
        "poisson", _with_zeros(_counts), "poisson", {"zero_inflation": "~ x0"}
    ),
    "zero-inflated-nbinom2": Model(
        "nbinom2", _with_zeros(_overdispersed), "nbinom2", {"zero_inflation": "~ x0"}
    ),
    "hurdle-poisson": Model("poisson", _with_zeros(_counts, True), "truncated_poisson", HURDLE),
    "hurdle-nbinom2": Model(
        "nbinom2", _with_zeros(_overdispersed, True), "truncated_nbinom2", HURDLE
    ),
    "hurdle-gamma": Model("gamma", _with_zeros(_amounts), "ziGamma('log')", HURDLE),
    "gaussian-dispersion": Model(
        "gaussian",
        lambda rng, eta, x: rng.normal(eta, np.exp(x / 4)),
        "gaussian",
        {"dispersion": "~ x0"},
    ),
    "nbinom1": Model("nbinom1", lambda rng, eta, _: rng.poisson(rng.gamma(np.exp(eta))), "nbinom1"),
    "beta": Model("beta", _shares, "beta_family"),
    "beta-binomial": Model(
        "beta_binomial", lambda rng, *at: rng.binomial(TRIALS, _shares(rng, *at)), "betabinomial"
    ),
    "tweedie": Model(
        "tweedie",
        lambda rng, eta, _: rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
        "tweedie",
    ),
    "student-t": Model("student_t", lambda rng, eta, _: eta + rng.standard_t(4, len(eta)), None),
    "lognormal": Model("lognormal", lambda rng, eta, _: rng.lognormal(eta), None),
    "ordinal": Model(
        "ordinal", lambda rng, eta, _: np.searchsorted([-1, 0, 1, 2], rng.logistic(eta)), None
    ),
}


def simulate(model: Model, rows: int) -> tuple[str, pd.DataFrame]:
    """Groups of 20 rows, with a standard deviation of 0.7."""
    rng, groups = np.random.default_rng(0), rows // 20
    data = pd.DataFrame({f"x{number}": rng.normal(size=rows) for number in range(10)})
    g = rng.permutation(rows) % groups
    eta = 0.5 + data.to_numpy() @ np.linspace(-0.3, 0.3, 10) + rng.normal(0, 0.7, groups)[g]
    response = "cbind(y, n - y)" if model.family == "beta_binomial" else "y"
    formula = f"{response} ~ {' + '.join(data)} + (1 | g)"
    return formula, data.assign(g=g, n=TRIALS, y=model.draw(rng, eta, data.x0.to_numpy()))


def fit_once(model: Model, formula: str, data: pd.DataFrame) -> tuple[ngmm.NGMMResults, float]:
    start = time.process_time()
    fit = ngmm.glmm(formula, data, model.family, **model.parts, progress=False)
    return fit, time.process_time() - start


def measure(name: str, rows: int, repeats: int, limit: int | None) -> dict:
    """`limit` is the seconds that glmmTMB is given, if it is to run."""
    model = MODELS[name]
    fit_once(model, *simulate(model, 400))  # the first call pays for imports
    formula, data = simulate(model, rows)
    fits, times = zip(*(fit_once(model, formula, data) for _ in range(repeats)), strict=True)
    record = {"model": name, "seconds": np.median(times)}
    if limit and model.peer:
        zero = model.parts.get("zero_inflation") or model.parts.get("hurdle") or "~ 0"
        dispersion = model.parts.get("dispersion", "~ 1")
        found = r.call("distributions", data, formula, model.peer, zero, dispersion, str(limit))
        over, under = ("", "") if found["params"] else ("over ", "under ")
        record["glmmTMB's seconds"] = f"{over}{found['seconds']:.0f}"
        record["over glmmTMB"] = f"{under}{record['seconds'] / found['seconds']:.3f}"
        if found["params"]:
            gaps = (fits[0].params - found["params"]) / fits[0].bse
            record["largest gap, in SEs"] = gaps.abs().max()
    return record


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("distributions", __doc__)
    parser.subset("--models", MODELS, quick=["hurdle-gamma"])
    parser.count("--rows", 100_000, quick=400)
    parser.count("--repeats", 3, quick=1)
    about = "time it too, and stop each fit after so long"
    parser.add_argument("--glmmTMB", type=positive, metavar="SECONDS", help=about)
    args = parser.read(argv)
    limit = args.glmmTMB if args.glmmTMB and r.has_package("glmmTMB") else None
    names = progress(dict.fromkeys(["poisson", *args.models]), "models")
    records = pd.DataFrame(
        measure(name, args.rows, args.repeats, limit if name in args.models else None)
        for name in names
    )
    records.insert(2, "over Poisson", records["seconds"] / records["seconds"][0])
    show(f"{args.rows:,} rows in groups of 20, with 10 covariates", records, ".2f")
    return records


if __name__ == "__main__":
    run(main)
