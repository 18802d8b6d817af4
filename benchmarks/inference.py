"""Whether the default network's AIC, intervals and bands are honest, by simulation.

Each data set has groups of 20 rows with a random intercept of SD 0.5. The families take turns.

linear:      the truth is linear in 1, 2, 3 or 5 inputs. How often is the network's AIC lower than
             the GLMM's by more than 2?
confounded:  y ~ t + nn(x1, x2), where both y and t depend on a curved function of the x's. How
             often does the 95% interval for t cover, and on how much of its curve does x1's band?
"""

import itertools

import numpy as np
import pandas as pd

import ngmm
from benchmarks.grouped import FAMILIES, draw_response
from benchmarks.harness import Options, progress, run, show, summarise

SLOPES = np.array([0.6, -0.4, 0.2, 0.0, 0.3])
EFFECT = 0.5  # of t
GRID = np.linspace(-1.8, 1.8, 19)


def curved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * a) + 0.3 * b**2 + 0.3 * a * b - 0.3


def respond(data: pd.DataFrame, f: np.ndarray, family: str, rng: np.random.Generator):
    groups = np.arange(len(data)) // 20
    eta = f + rng.normal(0, 0.5, groups[-1] + 1)[groups]
    return data.assign(g=groups, y=draw_response(family, eta, rng))


def linear(family: str, rows: int, rng: np.random.Generator) -> dict[str, float]:
    x = rng.normal(size=(rows, rng.choice([1, 2, 3, 5])))
    names = [f"x{number + 1}" for number in range(x.shape[1])]
    data = respond(pd.DataFrame(x, columns=names), x @ SLOPES[: len(names)], family, rng)
    fit = ngmm.glmm(f"y ~ nn({', '.join(names)}) + (1 | g)", data, family=family, progress=False)
    return {"AIC misleads (at most 0.10)": fit.linear().aic - fit.aic > 2}


def confounded(family: str, rows: int, rng: np.random.Generator) -> dict[str, float]:
    x1, x2 = rng.normal(size=(2, rows))
    t = 0.6 * curved(x1, x2) + rng.normal(0, 0.5, rows)
    data = pd.DataFrame({"x1": x1, "x2": x2, "t": t})
    data = respond(data, EFFECT * t + curved(x1, x2), family, rng)
    fit = ngmm.glmm("y ~ t + nn(x1, x2) + (1 | g)", data, family=family, progress=False)
    low, high = fit.conf_int().loc["t"]
    band = fit.effect("x1", at=GRID)
    truth = curved(GRID[:, None], x2).mean(axis=1) + EFFECT * t.mean()
    return {
        "interval for t covers (0.95)": low < EFFECT < high,
        "band for x1 covers (0.95)": np.mean((band["lower"] < truth) & (truth < band["upper"])),
    }


STUDIES = {"linear": linear, "confounded": confounded}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("inference", __doc__)
    parser.subset("--studies", STUDIES, quick=list(STUDIES))
    parser.count("--repetitions", 120, quick=1, about="data sets a study")
    parser.count("--rows", 1000, quick=200)
    parser.count("--seed", 1, quick=1, about="the first repetition's seed")
    args = parser.read(argv)
    seeds, records = range(args.seed, args.seed + args.repetitions), []
    for study, seed in progress(itertools.product(args.studies, seeds), "inference"):
        family = FAMILIES[seed % len(FAMILIES)]
        found = STUDIES[study](family, args.rows, np.random.default_rng(seed))
        records += [(name, family, float(value)) for name, value in found.items()]
    table = pd.DataFrame(records, columns=["share where the", "family", "value"])
    both = pd.concat([table, table.assign(family="all")])
    title = f"{args.repetitions} data sets of {args.rows:,} rows a study, with standard errors"
    show(title, summarise(both, ["share where the"], ["family"], digits=2))
    return table


if __name__ == "__main__":
    run(main)
