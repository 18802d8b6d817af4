"""What must be true of the tables of any formula."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ngmm
from tests.tables.designs import RESPONSES, SHAPES, draw, frame, written

pytestmark = pytest.mark.filterwarnings("ignore::ngmm.DataWarning")  # of aliased columns
every_draw = pytest.mark.parametrize("seed", range(2 * len(SHAPES)))


def fitted(terms, data, family):
    return ngmm.glmm(f"{RESPONSES[family]} ~ {terms} + (1 | g)", data, family)


def assert_same_tables(first, second, trend):
    for kind in (2, 3):
        tests = (np.sort(x.anova(kind)[["statistic", "df"]], axis=0) for x in (first, second))
        np.testing.assert_allclose(*tests, rtol=2e-3, atol=1e-4)
    tables = [lambda x: x.means("a", scale="response"), lambda x: x.contrasts("a")]
    tables += [lambda x: x.trends(trend, by="a")] * bool(trend)
    for table in tables:
        assert table(first)["se"].notna().all()
        np.testing.assert_allclose(table(first), table(second), rtol=2e-3, atol=1e-4)


@every_draw
def test_tables_ignore_the_coding_the_order_of_terms_and_a_boolean_as_text(seed):
    (shape, places, family), data = draw(seed), frame(seed)
    fit = fitted(written(shape, places), data, family)
    codings = {"a": "C(a, Sum)", "b": "relevel(b, ref='v')", "c": "C(c, Helmert)"}
    terms = (term.split(":") for term in fit.anova().index)
    recoded = [":".join(codings.get(x, x) for x in reversed(term)) for term in terms]
    reordered = data.assign(
        on=np.where(data.on, "in", "out"),  # which also makes True the first level
        strain=pd.Categorical(data.strain, sorted(set(data.strain), reverse=True)),
    )
    other = fitted(" + ".join(reversed(recoded)), reordered, family)
    assert_same_tables(fit, other, ("z" if "z" in places["X"] else "x") * ("X" in shape))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("shape", ["A * B", "A * B * C"])
def test_a_type_three_test_is_the_wald_test_of_equally_weighted_cells(shape, seed):
    """The hypotheses are Kronecker products of differences and averages, on the cells' means."""
    (_, places, family), data = draw(seed), frame(seed, 600)
    names = [places[x] for x in "ABC" if x in shape]
    tests = fitted(written(shape, places), data, family).anova()
    levels = [sorted(set(data[name])) for name in names]
    cell = pd.MultiIndex.from_tuples(product(*levels)).get_indexer(
        pd.MultiIndex.from_frame(data[names])
    )
    cells = fitted("0 + factor(cell)", data.assign(cell=cell), family)
    for term in tests.index:
        matrix = np.ones((1, 1))
        for name, own in zip(names, levels, strict=True):
            one = np.ones((1, len(own)))
            matrix = np.kron(matrix, linalg.null_space(one).T if name in term.split(":") else one)
        value, covariance = matrix @ cells.params, matrix @ cells.cov_params() @ matrix.T
        wanted = [value @ np.linalg.solve(covariance, value), len(matrix)]
        np.testing.assert_allclose(tests.loc[term, ["statistic", "df"]], wanted, 2e-3, 1e-4)


@pytest.mark.parametrize("terms", ["a/strain", "a + strain", "strain + a"])
def test_a_factor_is_averaged_over_the_levels_that_it_holds(terms):
    data = frame(0)
    fit, cells = fitted(terms, data, "gaussian"), fitted("0 + strain", data, "gaussian")
    average = linalg.block_diag(*(np.full((1, size), 1 / size) for size in (2, 3, 2)))
    np.testing.assert_allclose(fit.means("a")["estimate"], average @ cells.params, 1e-5)
    np.testing.assert_allclose(fit.means("strain")["estimate"], cells.params, 1e-5)
    wanted = cells.wald_test(np.diff(average, axis=0)).statistic
    assert fit.anova().loc["a", "statistic"] == pytest.approx(wanted, rel=1e-3)
    assert sorted(fit.anova()["df"]) == [2, 4]
    assert len(fit.contrasts("strain", by="a")) == 1 + 3 + 1


def test_a_nested_factors_labels_do_not_change_the_restricted_tests():
    data = frame(0).assign(number=lambda d: d.strain.str[1])
    first, second = (
        ngmm.glmm(f"y ~ a/{name} + (1 | g)", data, reml=True).anova()
        for name in ("strain", "number")
    )
    np.testing.assert_allclose(first["statistic"], second["statistic"], 1e-4)


def test_a_nested_slope_is_tested_in_every_level():
    fit = fitted("a/x", frame(0), "poisson")
    wanted = fit.wald_test(np.eye(6)[3:]).statistic
    assert fit.anova().loc["a:x", ["statistic", "df"]].tolist() == pytest.approx([wanted, 3])


def test_a_file_without_rows_still_knows_its_booleans_and_nests(tmp_path):
    fit = fitted("a * on + strain", frame(1), "gaussian")
    fit.save(tmp_path / "fit", data=False)
    assert str(ngmm.load(tmp_path / "fit").anova()) == str(fit.anova())


def test_a_collinear_number_of_any_size_loses_only_its_own_tests():
    data = frame(2).assign(copy=lambda d: 1e9 * d.x)
    tests = fitted("a * b + x + copy", data, "gaussian").anova()
    assert tests["df"].tolist() == [2, 1, 0, 0, 2]
    wanted = fitted("a * b + x", data, "gaussian").anova().drop("x")
    np.testing.assert_allclose(tests.drop(["x", "copy"]), wanted, 1e-4)
