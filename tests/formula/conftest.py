import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    random, rows = np.random.default_rng(0), 60
    return pd.DataFrame(
        {
            "y": random.normal(size=rows),
            "x": random.uniform(1, 5, rows),
            "z": random.normal(size=rows),
            "k": random.integers(0, 5, rows),
            "n": random.integers(5, 9, rows),
            "a": np.tile(["p", "q", "r"], rows // 3),
            "b": random.choice(["u", "v"], rows),
            "g": np.repeat(np.arange(10), rows // 10),
        }
    )
