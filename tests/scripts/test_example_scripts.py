"""The examples run as scripts, and print what they promise."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import made_up

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name: str, *arguments: object) -> str:
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_airbnb_example_finds_the_hosts_spread_in_a_spreadsheet(run, tmp_path):
    listings = made_up.listings().rename(columns={"host": "host_id"})
    listings["price"] = np.exp(listings.pop("log_price")).round(2)
    listings.to_csv(tmp_path / "listings.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    bedrooms, prices = run("airbnb.py", tmp_path / "listings.csv").split("log_price ~ nn(", 1)
    assert "poisson" in bedrooms
    assert float(re.search(r"host +Intercept +([\d.]+)", prices)[1]) == pytest.approx(0.3, abs=0.08)
    assert re.search(r"neural .* 0\.0\b", prices)  # Its AIC is the lower, as the truth is curved.


def test_the_airbnb_example_says_where_to_get_the_data(run):
    with pytest.raises(SystemExit, match="insideairbnb.com"):
        run("airbnb.py", "absent.csv")


def test_the_torch_loop_recovers_the_curve_and_the_spread(run):
    printed = run("torch_loop.py")
    assert float(re.search(r"curve: ([\d.]+)", printed)[1]) < 0.15
    assert float(re.search(r"groups: ([\d.]+)", printed)[1]) == pytest.approx(0.7, abs=0.15)
