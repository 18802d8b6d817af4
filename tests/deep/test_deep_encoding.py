"""How the inputs that describe whole groups are scaled, as a user's module sees them."""

import numpy as np
import pandas as pd
import pytest
import torch

import ngmm

pytestmark = pytest.mark.filterwarnings("ignore::ngmm.ConvergenceWarning")


def scaled(sizes, z, random="(1 | g)"):
    """Each group's z as the network reads it."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(len(z)), sizes)
    data = pd.DataFrame({"y": rng.normal(size=len(g)), "z": z[g], "g": g})
    data["inner"] = np.arange(len(g)) // 2
    seen = []

    class Spy(torch.nn.Module):
        def forward(self, table):
            seen.append(table[:, 0].numpy())
            return 0 * table[:, 0]

    fit = ngmm.glmm(
        f"y ~ nn(z, net='spy') + {random}",
        data,
        networks={"spy": Spy()},
        training=ngmm.Training(ensemble=1, epochs=1),
        missing="learn",
    )
    fit.predict(data.drop_duplicates("g"), effects="zero")
    return seen[-1]


@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g/inner)"])
def test_large_groups_do_not_set_the_scale_of_a_group_input(random):
    z = np.append(np.linspace(0, 1, 49), np.nan)
    found = scaled(np.where(z > 0.9, 60, 2), z, random)
    # The 49 values have the median 0.5, and 0.9 between their 5% and 95% points.
    assert found == pytest.approx(np.nan_to_num((z - 0.5) / (0.9 / 3.29)), abs=1e-5)


def test_a_group_input_levels_off_past_the_outer_hundredth_of_the_groups():
    z = np.append(np.linspace(0, 1, 198), [50, 500])
    found = scaled(2, z)
    assert found[-3] < found[-2] <= found[-1] <= found[-3] + 1 + 1e-6
