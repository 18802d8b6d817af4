import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def clean():
    """Twelve groups of six rows. `x` is in eighths, so every numeric type holds it exactly."""
    random, rows = np.random.default_rng(1), 72
    data = pd.DataFrame(
        {
            "x": random.integers(1, 40, rows) / 8,
            "z": random.normal(size=rows),
            "a": np.tile(["p", "q", "r"], rows // 3),
            "flag": random.random(rows) < 0.5,
            "n": random.integers(2, 6, rows),
            "g": np.repeat(np.arange(12), 6),
        }
    )
    eta = 0.4 * data.x - 1 + 0.5 * (data.a == "q") + random.normal(size=12)[data.g]
    return data.assign(
        y=eta + 0.5 * random.normal(size=rows),
        count=random.poisson(np.exp(eta)),
        k=random.binomial(data.n, 1 / (1 + np.exp(-eta))),
    )


@pytest.fixture
def same_fit():
    def check(fit, expected, tolerance=1e-8):
        close = {"rtol": tolerance, "atol": tolerance}
        np.testing.assert_allclose(fit.llf, expected.llf, **close)
        np.testing.assert_allclose(fit.params, expected.params, **close)
        np.testing.assert_allclose(fit.bse, expected.bse, rtol=100 * tolerance)
        assert fit.nobs == expected.nobs

    return check
