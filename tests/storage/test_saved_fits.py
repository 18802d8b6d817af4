"""A fit that was saved, pickled or copied is the same fit."""

import copy
import json
import pickle
import subprocess
import sys
import zipfile
from functools import cache

import numpy as np
import pytest
import torch

import ngmm
from tests.storage import kinds


@cache
def fitted(kind):
    return kinds.KINDS[kind](kinds.simulate())


def assert_same(found, expected, tolerance):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, tolerance, tolerance, err_msg=name)


LOADER = """
import json, pathlib, sys
from tests.storage import kinds
fits = {kind: kinds.load(kind, pathlib.Path(sys.argv[1])) for kind in kinds.KINDS}
print(json.dumps({k: [str(fit.summary()), kinds.outputs(k, fit)] for k, fit in fits.items()}))
"""


def test_a_new_process_gets_the_same_summary_posteriors_and_predictions(tmp_path):
    for kind in kinds.KINDS:
        kinds.save(kind, fitted(kind), tmp_path)
    command = [sys.executable, "-c", LOADER, str(tmp_path)]
    printed = subprocess.run(command, cwd=kinds.FOLDER.parents[2], stdout=subprocess.PIPE).stdout
    loaded = json.loads(printed)
    for kind in kinds.KINDS:
        assert loaded[kind][0] == str(fitted(kind).summary())
        tolerance = 1e-6 if kind in ("adam", "module") else 1e-10
        assert_same(loaded[kind][1], kinds.outputs(kind, fitted(kind)), tolerance)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_files_of_the_first_format_still_give_their_outputs(kind):
    expected = json.loads((kinds.FOLDER / f"{kind}.json").read_text())
    fit = kinds.load(kind, kinds.FOLDER)
    assert_same(kinds.outputs(kind, fit), expected, 1e-4)
    assert "~" in str(fit.summary())


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_results_survive_pickle_and_deepcopy(kind):
    expected = kinds.outputs(kind, fitted(kind))
    for twin in (pickle.loads(pickle.dumps(fitted(kind))), copy.deepcopy(fitted(kind))):
        assert str(twin.summary()) == str(fitted(kind).summary())
        assert_same(kinds.outputs(kind, twin), expected, 1e-12)


def test_a_loaded_fit_can_be_refitted_compared_and_saved_again(tmp_path):
    fit = fitted("network")
    fit.save(tmp_path / "first")
    loaded = ngmm.load(tmp_path / "first")
    assert ngmm.compare(fit.linear(), loaded.linear())["delta_aic"].abs().max() < 1e-8
    loaded.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


def contents(path):
    with zipfile.ZipFile(path) as file:
        return b"".join(map(file.read, file.namelist()))


def test_a_file_holds_only_the_used_columns_and_without_data_no_rows(tmp_path):
    data = kinds.simulate().assign(note="private").rename(index="patient {}".format)
    fit = ngmm.glmm("y ~ x + (1 | g)", data)
    fit.save(tmp_path / "with")
    fit.save(tmp_path / "without", data=False)
    traces = [b"patient 7", data.y.iloc[7].tobytes(), data.x.iloc[7].tobytes()]
    assert all(trace in contents(tmp_path / "with") for trace in traces)
    assert b"private" not in contents(tmp_path / "with")
    assert not any(trace in contents(tmp_path / "without") for trace in traces)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_without_data_no_array_has_a_value_for_each_row(kind, tmp_path):
    fitted(kind).save(tmp_path / "fit", data=False)
    with np.load(tmp_path / "fit") as file:
        shapes = [file[name].shape for name in file if name.startswith("arrays/")]
    # A correlated fit is the exception that docs/saving.md states: it keeps each row's site.
    has_rows = any(int(fitted(kind).nobs) in shape for shape in shapes)
    assert shapes and has_rows == (kind in kinds.CORRELATED)
    loaded = ngmm.load(tmp_path / "fit", {"own": kinds.module()})
    assert str(loaded.summary()) == str(fitted(kind).summary())
    if kind != "latent":
        new = kinds.new_rows()
        np.testing.assert_allclose(loaded.predict(new), fitted(kind).predict(new), rtol=1e-6)


def test_without_data_what_needs_the_rows_says_so():
    fit = kinds.load("without-data", kinds.FOLDER)
    for use in (fit.predict, fit.marginal_effects, fit.quantile_residuals, lambda: fit.resid):
        with pytest.raises(ValueError, match="data=False"):
            use()


def test_a_users_module_is_asked_for_checked_and_left_unchanged():
    path = kinds.FOLDER / "module.ngmm"
    for networks in (None, {"own": kinds.module(width=5)}):
        with pytest.raises(ValueError, match="'own'") as caught:
            ngmm.load(path, networks)
        assert "damaged" not in str(caught.value)
    given = kinds.module()
    ngmm.load(path, {"own": given}).predict(kinds.new_rows())
    assert all(map(torch.equal, given.parameters(), kinds.module().parameters()))


class Tempered(ngmm.Poisson):
    def __init__(self, link=None, power=1.0):
        super().__init__(link)
        self.power = power


def test_a_users_family_is_given_again_and_gets_its_saved_settings(tmp_path):
    fit = ngmm.glmm("count ~ x", kinds.simulate(), Tempered("sqrt", power=2.0))
    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match=r"family=Tempered\("):
        ngmm.load(tmp_path / "fit")
    loaded = ngmm.load(tmp_path / "fit", family=Tempered())
    assert loaded.family.power == 2
    np.testing.assert_allclose(loaded.predict(), fit.predict())
