"""Simulated panels, maps and pedigrees, drawn with numpy alone."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.grouped import draw_response

FIELD_RANGE, FIELD_SD = 0.1, 1.0
_WAVES = 2000


def panel(
    family: str, groups: int, length: int, sd: float = 1.0, rho: float = 0.7, seed: int = 0
) -> pd.DataFrame:
    """An AR(1) effect in each group, beside an intercept of 0.5 and a slope of 1 in x."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(groups, length))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    g, t = np.divmod(np.arange(groups * length), length)
    x = rng.normal(size=len(g)) / (2 if family == "poisson" else 1)
    eta = 0.5 + x + sd * lfilter([1], [1, -rho], shocks).ravel()
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": draw_response(family, eta, rng)})


def trial(patients: int, visits: int = 10) -> pd.DataFrame:
    """Two arms. The noise grows with the visit, and a quarter of the patients drop out."""
    rng, each = np.random.default_rng(0), np.arange(visits)
    covariance = (0.3 + 0.7 * 0.8 ** abs(each - each[:, None])) * np.outer(*[1 + each / 10] * 2)
    patient, visit = np.divmod(np.arange(patients * visits), visits)
    base, arm = rng.normal(size=patients)[patient], patient % 2
    noise = rng.multivariate_normal(np.zeros(visits), covariance, patients).ravel()
    data = pd.DataFrame({"patient": patient, "base": base, "y": base + arm * visit / 10 + noise})
    data = data.assign(visit=[f"v{x:02}" for x in visit], arm=np.array(["a", "b"])[arm])
    return data[visit < rng.integers(2, 4 * visits - 6, patients)[patient]]


def field(family: str, sites: int) -> pd.DataFrame:
    """A Matérn field of smoothness 1.5 on the unit square, as a sum of random waves."""
    rng = np.random.default_rng(0)
    places, x = rng.random((sites, 2)), rng.normal(size=sites) / 2
    waves = rng.normal(size=(_WAVES, 2)) / np.sqrt(rng.chisquare(3, (_WAVES, 1)) / 3) / FIELD_RANGE
    effect = sum(np.cos(places @ wave + rng.uniform(0, 2 * np.pi)) for wave in waves)
    y = draw_response(family, x + FIELD_SD * np.sqrt(2 / _WAVES) * effect, rng)
    return pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "x": x, "y": y})


def herd(individuals: int, generations: int = 10) -> pd.DataFrame:
    """One record each. One animal in a hundred is a sire, and half may be dams of the next."""
    rng, size = np.random.default_rng(0), individuals // generations
    parents, value = np.full((individuals, 2), np.nan), rng.normal(size=individuals)
    for first in range(size, individuals, size):
        sires = first - size + rng.integers(max(size // 100, 2), size=size)
        dams = first - 1 - rng.integers(size // 2, size=size)
        born = slice(first, first + size)
        parents[born] = np.c_[sires, dams]
        value[born] = (value[sires] + value[dams]) / 2 + value[born] * np.sqrt(0.5)
    x = rng.normal(size=individuals)
    data = pd.DataFrame(
        {"id": np.arange(individuals), "sire": parents[:, 0], "dam": parents[:, 1], "x": x}
    )
    return data.assign(y=draw_response("gaussian", x + value, rng))
