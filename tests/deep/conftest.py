import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def curved():
    """Rows around a known curve f, with group effects b of SD 0.6 and noise of SD 0.5."""

    def make(groups=60, size=8, seed=0):
        rng = np.random.default_rng(seed)
        g = np.repeat(np.arange(groups), size)
        x1, x2 = rng.uniform(-2, 2, (2, len(g)))
        f, b = np.sin(1.5 * x1) + 0.4 * x2**2 - 0.5, rng.normal(0, 0.6, groups)[g]
        y = rng.normal(f + b, 0.5)
        return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "g": g, "f": f, "b": b})

    return make
