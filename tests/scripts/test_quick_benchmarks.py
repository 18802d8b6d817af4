"""Every benchmark runs in its --quick mode, on made-up data."""

import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import benchmarks
from benchmarks.paper import airbnb, countries, images, pisa, simulations, truncation
from benchmarks.peers import r

FOLDER = Path(benchmarks.__file__).parent
COMMANDS = [
    module.name
    for module in pkgutil.iter_modules([str(FOLDER)])
    if not module.ispkg and "\ndef main(" in (FOLDER / f"{module.name}.py").read_text("utf-8")
]

# A few epochs are too few to converge, and the fits say so.
pytestmark = pytest.mark.filterwarnings("ignore::ngmm.ConvergenceWarning")


@pytest.fixture
def quick(tmp_path):
    return ["--quick", "--output", str(tmp_path)]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_quick_benchmark_prints_a_table_of_numbers(name, quick, capsys):
    importlib.import_module(f"benchmarks.{name}").main(quick)
    printed = capsys.readouterr().out
    assert re.search(r"\|\s+-?\d+\.\d+", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)


def test_the_network_beats_the_glmm_only_on_the_curved_truth(quick, tmp_path, monkeypatch):
    monkeypatch.setattr(r, "has_package", lambda name: False)
    records = simulations.main([*quick, "--families", "gaussian"])
    loss = records.groupby(["truth", "method"])["value"].mean()
    assert loss["curved", "NGMM default"] < 0.85 * loss["curved", "GLMM"]
    assert loss["linear", "NGMM linear"] == pytest.approx(1, abs=0.15)  # the noise
    assert (tmp_path / "simulations-curved.png").exists()


def test_per_group_bounds_reach_the_exact_integral_and_laplace_does_not(quick):
    errors = truncation.main(quick)[1].set_index(["rule", "steps"])["value"]
    assert errors["ODE, per-group bounds", 32] < -6
    assert -4 < errors["Laplace", 32] < -1


def test_every_airbnb_method_beats_the_mean_price(quick):
    records = airbnb.main(quick)
    assert set(records["method"]) >= set(airbnb.METHODS) - {"GPBoost"}
    assert np.isfinite(records["value"]).all()
    # The prices are standardised, so their mean scores about 1.
    assert records.query("metric == 'RMSE' and groups == 'seen'")["value"].max() < 0.9


def test_every_image_method_finds_the_spot(quick):
    accuracy = images.main(quick).query("metric == 'accuracy'").groupby("method")["value"].mean()
    assert set(accuracy.index) == set(images.METHODS) - {"NGMM default"}
    assert accuracy.min() > 0.9


def test_school_effects_help_in_seen_schools(quick):
    records = pisa.main(quick).query("metric == 'nll' and groups == 'seen'")
    nll = records.groupby("method")["value"].mean(skipna=False)
    assert nll["ME-LIN"] < nll["FE-LIN"]
    assert (nll < np.log(2)).all()


def test_the_command_shows_a_missing_file_without_a_traceback():
    command = [sys.executable, "-m", "benchmarks.paper", "airbnb", "--data", "absent.csv"]
    done = subprocess.run(command, cwd=FOLDER.parent, capture_output=True, text=True)
    assert done.returncode == 1
    assert "absent.csv does not exist" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_countries_are_the_largest_of_those_that_spread_most(quick):
    rows = [(f"c{k}", 0.5 + sign * k / 30) for k in range(12) for sign in [-1, 1] * (20 - k)]
    table = pd.DataFrame(rows, columns=["country", "m100q01"])
    assert countries.chosen_countries(table) == [f"c{k}" for k in range(4, 10)]
    assert (countries.main(quick)["value"] < np.log(2)).all()
