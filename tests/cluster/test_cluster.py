"""Fits on two worker processes, against the same fits in this process."""

import os
import pickle
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ngmm
from ngmm.cluster import source
from tests.processes.panels import panel


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    """Groups are spread over the partitions. One group and one level occur only in the last."""
    rng = np.random.default_rng(0)
    g, x = rng.integers(0, 60, 1500), rng.normal(size=1500)
    g[-3:] = 60
    eta = np.sin(2 * x) + 0.6 * rng.normal(size=61)[g] + 0.3 * rng.normal(size=61)[g] * x
    frame = pd.DataFrame({"g": [f"g{code}" for code in g], "x": x, "t": rng.uniform(1, 2, 1500)})
    frame["f"] = np.r_[rng.choice(["b", "c"], 1490), ["a"] * 10]
    frame["y"], frame["v"] = rng.poisson(frame.t * np.exp(eta)), rng.normal(eta)
    frame["yes"] = np.where(frame.v > 0, "yes", "no")
    frame.loc[::50, "x"] = np.nan
    frame.loc[:99, "g"] = None  # all of the first partition
    return frame


@pytest.fixture(scope="module")
def frame(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    for number, rows in enumerate(np.split(np.arange(1500), [100, 600, 1100])):
        data.iloc[rows].astype({"g": "string"}).to_parquet(folder / f"{number}.parquet", index=True)
    return dd.read_parquet(folder)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + f + (1 | g)", {"family": "poisson", "exposure": "t"}),
        ("yes ~ x + f + (x | g)", {"family": "binomial"}),
        ("v ~ x * f + (x | g)", {"var_weights": "t"}),
        ("y ~ x + (1 | g:f)", {"family": "negative_binomial", "method": "laplace"}),
        ("y ~ x + f", {"family": "poisson"}),
    ],
)
def test_a_linear_fit_equals_the_local_one(client, data, frame, formula, options):
    local, fit = (
        ngmm.glmm(formula, data, **options),
        ngmm.glmm(formula, frame, client=client, **options),
    )
    assert (fit.nobs, fit.n_groups, fit.method) == (local.nobs, local.n_groups, local.method)
    assert fit.llf == pytest.approx(local.llf, abs=1e-5)
    pd.testing.assert_series_equal(fit.params, local.params, atol=1e-6)
    pd.testing.assert_series_equal(fit.bse, local.bse, atol=1e-6)
    assert f"Dropped {1500 - local.nobs} rows" in fit.summary().as_text()
    for group, effects in local.random_effects.items():
        pd.testing.assert_frame_equal(fit.random_effects[group], effects, atol=1e-5)
    assert isinstance(fit.resid, dd.Series)
    pd.testing.assert_series_equal(
        fit.resid.compute(), local.resid, atol=1e-4, check_index_type=False
    )


def assert_same(fit, local):
    pd.testing.assert_series_equal(fit.params, local.params, atol=1e-6)
    assert (fit.nobs, fit._encoder.notes) == (local.nobs, local._encoder.notes)


def test_categories_found_in_each_partition_are_sorted_as_a_whole(client):
    data = pd.DataFrame({"y": ["yes"] * 4 + ["no"] * 4, "x": [1, 2, 3, 5, 0, 1, 2, 4]})
    data["f"] = list("ccbbcaba")
    data = pd.concat([data, data[:4].assign(f="a")], ignore_index=True)
    types = dict.fromkeys("yf", "category")
    frame = dd.from_pandas(data, npartitions=3).astype(types)
    fit = ngmm.glmm("y ~ x + f", frame, "binomial", client=client)
    assert_same(fit, ngmm.glmm("y ~ x + f", data.astype(types), "binomial"))


def test_a_declared_order_is_pieced_together_from_the_partitions(client):
    f = pd.Categorical(["mid", "high"] * 2 + ["low", "mid"] * 2, ["low", "mid", "high"], True)
    data = pd.DataFrame({"y": np.sin(np.arange(8)), "f": f})
    frame = dd.from_pandas(data, npartitions=2)
    fit = ngmm.glmm("y ~ f", frame.assign(f=frame.f.map_partitions(_used)), client=client)
    assert_same(fit, ngmm.glmm("y ~ f", data))


def _used(column):
    return column.cat.remove_unused_categories()


@pytest.mark.parametrize(("response", "missing"), [("y", "raise"), ("cbind(k, n - k)", "drop")])
def test_a_partition_without_weight_or_trials_is_left_out(client, data, response, missing):
    data = data[100:400].assign(n=np.repeat([0, 3, 4], 100), k=lambda d: d.y.clip(upper=d.n))
    data = data.fillna({"x": 0.0}) if missing == "raise" else data
    options = {"var_weights": "n"} if response == "y" else {"family": "binomial"}
    formula, frame = f"{response} ~ x + (1 | g)", dd.from_pandas(data, npartitions=3)
    fit = ngmm.glmm(formula, frame, missing=missing, client=client, **options)
    assert_same(fit, ngmm.glmm(formula, data, missing=missing, **options))
    assert len(fit.resid.compute()) == fit.nobs


def test_columns_may_be_named_by_numbers(client, data):
    data = data[["v", "x", "g"]].set_axis([0, "x", 2.5], axis=1)
    formula = "`0` ~ x + (1 | `2.5`)"
    fit = ngmm.glmm(formula, dd.from_pandas(data, npartitions=2), client=client)
    assert_same(fit, ngmm.glmm(formula, data))
    assert len(fit.fittedvalues.compute()) == fit.nobs


def test_an_empty_cell_is_judged_on_all_the_partitions(client, frame):
    frame = frame[(frame.f != "a") | (frame.yes == "no")]
    with pytest.warns(ngmm.DataWarning, match="Dropped"):
        fit = ngmm.glmm("t ~ f * yes", frame, client=client)
    with pytest.warns(ngmm.DataWarning, match="row 1 cannot be estimated"):
        fit.predict({"f": list("aabc"), "yes": ["no", "yes", "yes", "no"]})


def test_a_network_fit_finds_the_curve_and_outlives_its_cluster(client, frame, data, tmp_path):
    fit = ngmm.glmm("v ~ nn(x) + (1 | g)", frame, client=client)
    grid = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 30), "g": "g60"})
    error = fit.predict(grid, effects="zero") - np.sin(2 * grid.x)
    assert error.std() < 0.12
    np.testing.assert_allclose(fit.predict(frame).compute(), fit.predict(data))
    fit.save(tmp_path / "fit.ngmm")
    for copy in ngmm.load(tmp_path / "fit.ngmm"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_series_equal(copy.predict(grid), fit.predict(grid))
    with pytest.raises(ValueError, match="made on Dask"):
        fit.bootstrap(2)


def test_no_process_is_given_all_the_rows(client, frame):
    model = ngmm.NGMM("v ~ x + (1 | g)", frame, client=client)
    shares = model._source.map(lambda design: set(design.codes["g"].tolist()))
    assert sum(map(len, shares)) == len(set.union(*shares)) == 61
    assert max(*model._source.map(len), len(model._source.sample)) < 750


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("v ~ x + (1 | g) + (1 | f)", {}, "one grouping factor"),
        ("v ~ scale(x) + (1 | g)", {}, "learns from all the rows"),
        ("v ~ x + (1 | g)", {"reml": True}, "not offered on Dask"),
        ("v ~ x + (1 | g)", {"offset": np.zeros(1500)}, "must name a column"),
        ("v ~ x + (1 | g)", {"missing": "raise"}, "Values are missing"),
        ("v ~ X + (1 | g)", {}, "Did you mean 'x'"),
        ("v ~ nn(x) + (1 | g)", {"training": ngmm.Training("adam")}, "Gauss-Newton only"),
    ],
)
def test_what_is_not_covered_is_refused(client, frame, formula, options, message):
    with pytest.raises(ValueError, match=message):
        ngmm.glmm(formula, frame, client=client, **options)


def test_a_worker_killed_in_mid_fit_changes_nothing(client, data, frame, monkeypatch):
    victim, evaluate, calls = min(client.run(os.getpid).values()), source._Summed.evaluate, []

    def evaluate_and_kill(self, *arguments, **options):
        calls.append(self.method)
        if calls.count("ode") == 2:
            os.kill(victim, signal.SIGKILL)
        return evaluate(self, *arguments, **options)

    monkeypatch.setattr(source._Summed, "evaluate", evaluate_and_kill)
    fit = ngmm.glmm("y ~ x + (1 | g)", frame, "poisson", client=client)
    assert calls.count("ode") > 2
    assert fit.llf == pytest.approx(ngmm.glmm("y ~ x + (1 | g)", data, "poisson").llf, abs=1e-6)


def test_group_means_reach_across_partitions(client, data, frame):
    formula = "v ~ x + mean(x | g) + mean(f | g) + (1 | g)"
    fit, local = ngmm.glmm(formula, frame, client=client), ngmm.glmm(formula, data)
    np.testing.assert_allclose(fit.params, local.params, atol=1e-6)
    new = data.dropna().assign(g=lambda rows: rows.g.replace({"g1": "new", "g2": "newer"}))
    found = fit.predict(dd.from_pandas(new, 4)).compute()
    np.testing.assert_allclose(found, local.predict(new), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + ar1(visit | g)", {"family": "poisson", "method": "laplace"}),
        ("y ~ x + (1 | g) + matern(day | g)", {}),
        ("y ~ x", {"residual": "csh(visit | arm/g)"}),
    ],
)
def test_a_correlated_fit_equals_the_local_one(client, formula, options):
    d = panel()
    local = ngmm.glmm(formula, d, **options)
    fit = ngmm.glmm(formula, dd.from_pandas(d, 2), client=client, **options)
    assert fit.llf == pytest.approx(local.llf, abs=1e-3)
    new = d.head(8).assign(day=lambda x: x.day + 1)
    np.testing.assert_allclose(fit.predictive(new).var(), local.predictive(new).var(), rtol=1e-2)
    np.testing.assert_allclose(fit.fittedvalues.compute(), local.fittedvalues, atol=1e-2)
    np.testing.assert_allclose(fit.tidy()["estimate"], local.tidy()["estimate"], 1e-2, 1e-2)
    assert ("Residuals of a" if "residual" in options else "Processes") in str(fit.summary())


def test_a_term_that_ties_all_groups_together_is_refused(client):
    frame, areas = dd.from_pandas(panel(), 2), ngmm.Neighbours({"a": [1], "b": [2]})
    with pytest.raises(ngmm.FormulaError, match="ties"):
        ngmm.glmm("y ~ matern(east, north)", frame, client=client)
    with pytest.raises(ngmm.DataError, match="ties"):
        ngmm.glmm("y ~ (1 | g)", frame, client=client, random={"g": areas})
