"""A small panel on a map, with a response for each family."""

import numpy as np
import pandas as pd
from scipy import special


def panel(groups=24, visits=5, seed=0):
    """Groups 1, 2, ... drift from visit to visit. Some visits are missed, and rows are shuffled."""
    rng, rows = np.random.default_rng(seed), groups * visits
    d = pd.DataFrame({"g": np.arange(rows) // visits + 1, "t": np.arange(rows) % visits})
    d["day"], d["visit"] = d.t + rng.uniform(0, 0.8, rows), "Week " + (4 * d.t).astype(str)
    d[["x", "z"]] = rng.normal(size=(rows, 2))
    d[["east", "north"]] = rng.uniform(0, 10, (rows, 2))
    d["arm"], drift = np.where(d.g % 2, "a", "b"), rng.normal(size=(groups, visits))
    for visit in range(1, visits):
        drift[:, visit] = 0.7 * (drift[:, visit - 1] + drift[:, visit])
    eta = 0.5 * d.x + 0.8 * drift.ravel() + 0.8 * np.sin(d.east / 1.5)
    eta += 0.5 * rng.normal(size=groups).repeat(visits)
    d["y"], d["count"] = eta + 0.5 * rng.normal(size=rows), rng.poisson(np.exp(0.7 * eta + 0.7))
    d["yes"], d["positive"] = (rng.random(rows) < special.expit(eta)) * 1, np.exp(d.y / 2)
    d["amount"] = d.positive * (d["count"] > 0)
    return d.sample(frac=0.92, random_state=seed).reset_index(drop=True)
