"""`fit.check()` finds the fault that a simulation was given, and is quiet where there is none."""

import warnings

import numpy as np
import pytest

import ngmm
from benchmarks import noise
from benchmarks.checks import MODELS, notes

FORMULA = "y ~ a + b + t + (1 | g)"


@pytest.mark.parametrize(
    ("kind", "check", "remedy"),
    [
        ("overdispersed", "dispersion", "family='negative_binomial'"),
        ("beta-binomial", "dispersion", "family='beta_binomial'"),
        ("zero-inflated", "zeros", "zero_inflation='~ 1'"),
        ("heavy-tailed", "tails", "family='student_t'"),
        ("uneven", "unequal variance", "dispersion='~ nn(a)'"),
        ("serial", "correlation", "cov_type='cluster'"),
    ],
)
def test_each_fault_gets_its_note_even_when_saved_without_rows(kind, check, remedy, tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ngmm.glmm(FORMULA, noise.simulate(kind, 0, 30), noise.NOISES[kind], var_weights="n")
    assert len(caught) == (noise.NOISES[kind] != "gaussian")
    assert all("Overdispersion" in str(x.message) for x in caught)
    assert list(fit.check()) == ["statistic", "pvalue", "advice"]
    assert remedy in fit.check().loc[check, "advice"]
    fit.save(tmp_path / "fit", data=False)
    assert remedy in " ".join(str(ngmm.load(tmp_path / "fit").summary()).split())


def test_the_remedy_passes_the_check():
    data = noise.simulate("overdispersed", 0, 30)
    assert not ngmm.glmm(FORMULA, data, "negative_binomial").check()["advice"].any()


def test_the_dispersion_is_pearsons_and_counts_repeated_rows():
    data = noise.simulate("overdispersed", 0, 10)
    with pytest.warns(ngmm.DataWarning, match="Overdispersion"):
        fit = ngmm.glmm(
            "y ~ 1", data.value_counts("y").reset_index(), "poisson", freq_weights="count"
        )
    assert fit.check().loc["dispersion", "statistic"] == pytest.approx(
        np.var(data.y) / data.y.mean()
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_true_model_gets_no_note(model):
    assert not any(notes(model, seed).any() for seed in range(2))
