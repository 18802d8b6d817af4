"""Unbalanced frames, and formulas drawn from a grammar, for properties that any table must have."""

import numpy as np
import pandas as pd

# A, B and C stand for factors, and X for a number.
SHAPES = [
    "A * B",
    "A * B + X",
    "A * B * C",
    "A * B * X",
    "(A + B + X)^2",
    "A * X + B",
    "A/B",
    "A/X + B",
    "A/(B + X)",
    "A:B + X",
    "A/strain + B",
    "A + strain + X",
]
RESPONSES = {"gaussian": "y", "poisson": "count", "binomial": "event"}


def frame(seed, rows=300):
    """`strain` is nested in `a` by its labels, with three in one level and two in the others."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "a": rng.choice(list("pqr"), rows, p=[0.25, 0.45, 0.3]),
            "b": rng.choice(list("uv"), rows, p=[0.4, 0.6]),
            "c": rng.choice(list("lmn"), rows),
            "on": rng.random(rows) < 0.4,
            "x": rng.normal(1, 1, rows),
            "z": rng.lognormal(0, 0.5, rows),
            "g": rng.integers(0, 12, rows),
        }
    )
    data["strain"] = data.a + rng.integers(0, 2 + (data.a == "q")).astype(str)
    eta = 0.4 * (data.a == "q") + 0.3 * data.x * (data.b == "u") + 0.3 * data.on
    eta += 0.5 * rng.normal(size=12)[data.g]
    return data.assign(
        y=np.exp(1 + 0.3 * eta + 0.25 * rng.normal(size=rows)),
        count=rng.poisson(np.exp(eta)),
        event=rng.random(rows) < 1 / (1 + np.exp(0.5 - eta)),
    )


def draw(seed):
    """Return a shape of formula, what stands in each of its places, and a family."""
    rng = np.random.default_rng(seed)
    other, number = rng.choice(["b", "c"]), rng.choice(["x", "log(z)", "poly(x, 2)"])
    second, third = rng.permutation([other, "on"])
    shape = SHAPES[seed % len(SHAPES)]
    family = "gaussian" if "C" in shape else rng.choice(list(RESPONSES))
    return shape, {"A": "a", "B": second, "C": third, "X": number}, str(family)


def written(shape, places):
    return "".join(places.get(letter, letter) for letter in shape)
