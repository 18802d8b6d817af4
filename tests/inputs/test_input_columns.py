"""Untidy rows and columns give the fit of clean data, or an error that names the cause."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ngmm
from ngmm.errors import DataWarning

MODEL = "y ~ x + a + flag + (1 | g)"


def test_a_hole_in_any_used_column_drops_its_row_before_scalings_are_learnt(clean, same_fit):
    formula, sides = "y ~ scale(x) + a + (1 | g)", {"offset": "z", "var_weights": "n"}
    holed = clean.assign(unused=np.nan)
    for row, column in enumerate(["y", "x", "a", "g", "z", "n"]):
        holed[column] = holed[column].mask(holed.index == 2 * row)
    fit = ngmm.glmm(formula, holed, **sides)
    same_fit(fit, ngmm.glmm(formula, clean.drop(range(0, 12, 2)), **sides))
    assert "Dropped 6 rows" in str(fit.summary())
    with pytest.raises(ngmm.DataError, match="'y'.*'x'.*'a'.*'g'.*'z'.*'n'"):
        ngmm.glmm(formula, holed, missing="raise", **sides)


def test_a_hole_in_a_networks_input_drops_its_row(clean, same_fit):
    formula, training = "y ~ nn(x) + (1 | g)", ngmm.Training(ensemble=1)
    holed = clean.assign(x=clean.x.mask(clean.index == 0))
    fits = [ngmm.glmm(formula, data, training=training) for data in (holed, clean[1:])]
    same_fit(*fits)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.random.default_rng(0).permutation(72)),
        pd.Index([0, 1] * 36),
        pd.Index([f"row {i}" for i in range(72)]),
        pd.MultiIndex.from_product([range(12), list("abcdef")]),
    ],
    ids=["shuffled", "repeated", "text", "levels"],
)
def test_any_index_gives_the_same_fit_and_labels_the_outputs(clean, same_fit, index):
    clean.loc[0, "x"] = np.nan
    data = clean.set_axis(index)
    fit, expected = ngmm.glmm(MODEL, data), ngmm.glmm(MODEL, clean)
    same_fit(fit, expected)
    assert fit.fittedvalues.index.equals(index[1:]) and fit.resid.index.equals(index[1:])
    pd.testing.assert_series_equal(fit.predict(data), expected.predict(clean).set_axis(index))


CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "narrow": lambda d: d.astype({"x": "float32", "g": "int8", "flag": "uint8"}),
    "decimal": lambda d: d.assign(x=d.x.map(Decimal), g=d.g.map(Decimal)),
    "unused categories": lambda d: d.assign(
        a=pd.Categorical(d.a, ["o", "p", "q", "r"]), g=pd.Categorical(d.g, range(20))
    ),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "numpy scalars": lambda d: {name: list(d[name].to_numpy()) for name in d},
    "long identifiers": lambda d: d.assign(g=[Decimal(2**60 + g) for g in d.g]),
    "lists": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_any_container_or_column_type_gives_the_same_fit(clean, same_fit, convert):
    clean.loc[0, "x"], clean.loc[1, "a"] = np.nan, None
    fit, expected = ngmm.glmm(MODEL, convert(clean)), ngmm.glmm(MODEL, clean)
    same_fit(fit, expected)
    np.testing.assert_allclose(fit.predict(convert(clean)), expected.predict(clean))


@pytest.mark.parametrize("name", ["total.x", "âge", "class", "log", "nn", "C", "`a b`", "`(x|y)`"])
def test_any_name_works_as_a_term_and_inside_a_call(clean, same_fit, name):
    formula = "y ~ {0} + log({0}) + C(a) + (1 | g)"
    fit = ngmm.glmm(formula.format(name), clean.rename(columns={"x": name.strip("`")}))
    same_fit(fit, ngmm.glmm(formula.format("x"), clean))


@pytest.mark.parametrize("column", ["Flag", " flag ", "flags", "\ufeffflag"])
def test_a_near_name_is_suggested(clean, column):
    with pytest.raises(ngmm.DataError, match="no column 'flag'. Did you mean") as caught:
        ngmm.glmm(MODEL, clean.rename(columns={"flag": column}))
    assert repr(column) in str(caught.value)


@pytest.mark.parametrize("term", ["price", "nn(price)", "log(price)", "(price | g)"])
@pytest.mark.parametrize(
    ("write", "shown"),
    [
        (lambda d: (1000 * d.x).map("${:,.2f}".format), r"\$"),
        (lambda d: d.x.astype(str).str.replace(".", ","), r"\d,\d"),
        (lambda d: (8 * d.x).map("{:.0f}%".format), "%"),
        (lambda d: d.z.astype(object).mask(d.index == 5, "n.a."), "n.a."),
        (lambda d: d.n.astype(str).mask(d.index == 5, "n.a."), "n.a."),
    ],
    ids=["currency", "comma", "percent", "stray", "stray among few"],
)
def test_numbers_held_as_text_are_refused_with_a_value(clean, term, write, shown):
    with pytest.raises(ngmm.DataError, match=f"'price' holds numbers as text.*{shown}"):
        ngmm.glmm(f"y ~ {term}", clean.assign(price=write(clean)))


def test_numerals_are_a_factor_when_few_or_when_declared(clean):
    data = clean.assign(few=(clean.n - 2).astype(str).replace("3", "3+"), many=clean.x.astype(str))
    assert list(ngmm.glmm("y ~ few", data).params.index[1:]) == [
        f"few[T.{level}]" for level in ("1", "2", "3+")
    ]
    assert len(ngmm.glmm("y ~ C(many)", data).params) == clean.x.nunique()
    with pytest.warns(DataWarning, match="read as 12 categories"):
        ngmm.glmm("y ~ g", clean.astype({"g": str}))


@pytest.mark.parametrize("term", ["a", "(1 | a)"])
def test_labels_that_look_alike_are_kept_apart_with_a_warning(clean, term):
    with pytest.warns(DataWarning, match="'P ' and 'p'"):
        fit = ngmm.glmm(f"y ~ {term}", clean.assign(a=clean.a.replace("q", "P ")))
    assert fit.llf == pytest.approx(ngmm.glmm(f"y ~ {term}", clean).llf)


@pytest.mark.parametrize("blank", ["", " ", "nan"])
def test_a_label_that_looks_missing_is_a_level_with_a_warning(clean, blank):
    with pytest.warns(DataWarning, match=f"'a' has the label '{blank}'"):
        assert ngmm.glmm("y ~ (1 | a)", clean.assign(a=clean.a.replace("q", blank))).nobs == 72


def test_dates_are_labels_as_a_group_and_refused_as_text(clean, same_fit):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(clean.g, unit="D")
    same_fit(ngmm.glmm(MODEL, clean.assign(g=dates)), ngmm.glmm(MODEL, clean))
    texts = pd.date_range("2024", periods=72).astype(str)
    with pytest.raises(ngmm.DataError, match="'t' holds dates as text.*pd.to_datetime"):
        ngmm.glmm("y ~ nn(t)", clean.assign(t=texts))


@pytest.mark.parametrize(
    ("formula", "value", "named"),
    [
        ("y ~ x", np.inf, "'x' is inf"),
        ("y ~ log(x)", 0, r"'log\(x\)' is -inf"),
        ("y ~ nn(sqrt(x))", -1, r"'sqrt\(x\)' is -?nan"),
        ("log(x) ~ z", 0, r"'log\(x\)' is -inf"),
        ("y ~ offset(log(x))", 0, r"'log\(x\)' is -inf"),
    ],
)
def test_an_infinite_value_names_its_term_and_row(clean, formula, value, named):
    clean.loc[9, "x"] = value
    with pytest.raises(ngmm.DataError, match=f"{named} in row 9"):
        ngmm.glmm(formula, clean[5:])


def test_a_repeated_column_name_is_an_error(clean):
    with pytest.raises(ngmm.DataError, match="several columns named 'x'"):
        ngmm.glmm(MODEL, clean.rename(columns={"z": "x"}))


def test_the_callers_frame_and_the_fit_never_change_each_other(clean):
    clean.loc[0, "x"] = np.nan
    before = clean.copy(deep=True)
    fit = ngmm.glmm(MODEL, clean, offset="z")
    expected = fit.predict(clean)[1:]
    pd.testing.assert_frame_equal(clean, before)
    clean.loc[:, ["x", "y", "z"]] = 0.0
    np.testing.assert_allclose(fit.predict(), expected)


def test_an_identifier_as_a_factor_is_refused_before_its_matrix_is_made():
    data = {"y": np.arange(100_000.0), "id": np.arange(100_000) // 2}
    with pytest.raises(ngmm.DataError, match="50,000 levels: make it a grouping factor"):
        ngmm.glmm("y ~ C(id)", data)


@pytest.mark.parametrize("holed", [False, True])
def test_integers_of_128_bits_are_integers(clean, same_fit, holed):
    data = clean.assign(n=clean.n.astype("Int64").mask(holed & (clean.index == 3)))
    wide = pl.from_pandas(data).cast(dict.fromkeys(["count", "n", "g"], pl.Int128))
    formula = "count ~ n + (1 | g)"
    same_fit(ngmm.glmm(formula, wide), ngmm.glmm(formula, data))


@pytest.mark.parametrize("wrap", [lambda t: t, lambda t: t.to_pandas(types_mapper=pd.ArrowDtype)])
def test_a_dictionary_that_holds_its_nulls_is_a_plain_column(clean, same_fit, wrap):
    data = clean[::-1].assign(**{c: clean[c].mask(clean.index == i) for i, c in enumerate("axg")})
    table = pa.Table.from_pandas(data, preserve_index=False)
    table = pa.concat_tables([table[:30], table[30:]])
    coded = {name: table[name].dictionary_encode(null_encoding="encode") for name in "axg"}
    formula = "y ~ a + x + (1 | g)"
    same_fit(
        ngmm.glmm(formula, wrap(pa.table({"y": table["y"], **coded}))), ngmm.glmm(formula, data)
    )


def test_an_ordered_dictionary_keeps_its_order_despite_nulls_and_repeats(clean):
    codes = np.arange(72) % 4
    a = pa.DictionaryArray.from_arrays(codes, ["low", None, "high", "low"], ordered=True)
    fit = ngmm.glmm("y ~ 0 + a", pa.table({"y": clean.y, "a": a}))
    np.testing.assert_allclose(fit.params, [clean.y[codes % 3 == 0].mean(), clean.y[2::4].mean()])
