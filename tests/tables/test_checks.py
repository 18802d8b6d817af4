"""`fit.check()` finds the fault that a simulation was given, and is quiet where there is none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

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


def _grouped(effect, seed=0, groups=150):
    rng = np.random.default_rng(seed)
    g, level = np.repeat(np.arange(groups), 6), rng.normal(size=groups)
    places = rng.random((groups, 2))
    data = pd.DataFrame({"g": g, "t": np.tile(np.arange(6), groups)})
    data["x"], data[["east", "north"]] = level[g] + rng.normal(size=len(g)), places[g]
    return data.assign(y=data.x + effect(rng, level, places)[g] + rng.normal(0, 0.7, len(g)))


@pytest.mark.parametrize(
    ("check", "effect", "remedy"),
    [
        ("between", lambda rng, level, _: rng.normal(level), "+ mean(x | g)"),
        ("effects", lambda rng, level, _: rng.exponential(size=len(level)), "'learned'"),
        ("space", lambda rng, _, xy: rng.normal(np.sin(5 * xy).sum(1), 0.3), "matern(east, north)"),
    ],
)
def test_a_fault_of_the_effects_gets_a_remedy_that_mends_it(check, effect, remedy):
    fit = ngmm.glmm("y ~ x + (1 | g)", _grouped(effect).sample(frac=1, random_state=0))
    advice = fit.check(["east", "north"]).loc[check, "advice"]
    assert remedy in advice and (check == "space" or remedy in " ".join(str(fit.summary()).split()))
    mended = eval(re.search(r"fit\.update\(.*?['}]\)", advice)[0])
    assert mended.aic < fit.aic - 10
    assert not mended.check(["east", "north"]).loc[check, "advice"]


def test_the_check_between_groups_agrees_with_mundlaks_test():
    data = _grouped(lambda rng, level, _: rng.normal(0.2 * level))
    fit, wider = (ngmm.glmm(f"y ~ x{x} + (1 | g)", data) for x in ("", " + mean(x | g)"))
    score = stats.norm.isf(fit.check().loc["between", "pvalue"] / 2)
    assert score**2 == pytest.approx(2 * (wider.llf - fit.llf), rel=0.1)


def test_serial_noise_is_sent_to_a_process_along_the_time_that_rises():
    data = _grouped(lambda rng, level, _: rng.normal(size=len(level)), groups=60)
    data["y"] += pd.Series(np.random.default_rng(1).normal(size=360)).groupby(data.g).cumsum()
    advice = ngmm.glmm("y ~ x + t + (1 | g)", data).check().loc["correlation", "advice"]
    assert "residual='ar1(t | g)'" in advice and "+ ar1(t | g)" in advice
