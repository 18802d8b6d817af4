"""Replicates that are refitted together get the estimates of fits made one by one."""

import numpy as np
import pytest

import ngmm
from ngmm.results.refits import bootstrap

CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


@pytest.mark.filterwarnings("ignore::ngmm.DataWarning", "ignore::ngmm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {}),
        ("sleepstudy", "Reaction ~ Days + (1 | Subject)", {"family": ngmm.Gamma("log")}),
        ("cbpp", CBPP, {"family": "binomial"}),
        ("cbpp", CBPP, {"family": "binomial", "method": "laplace", "cov_type": "cluster"}),
        ("epilepsy", "y ~ trt + offset(lbase) + (1 | subject)", {"family": "negative_binomial"}),
    ],
)
def test_a_batch_equals_single_refits(name, formula, options, monkeypatch):
    fit, single = ngmm.glmm(formula, ngmm.datasets.load(name), **options), []
    refit = bootstrap._refit
    monkeypatch.setattr(bootstrap, "_refit", lambda *given: single.append(1) or refit(*given))
    together = fit.bootstrap(8, seed=1)
    assert len(single) <= 3
    monkeypatch.setattr(bootstrap, "can_refit_together", lambda *_: False)
    apart = fit.bootstrap(8, seed=1)
    np.testing.assert_allclose(together / apart.std(), apart / apart.std(), atol=2e-3)
