"""The readers of images and of PISA tables, on tiny made-up files."""

import importlib
import itertools

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from benchmarks import league, made_up
from benchmarks.paper import images
from examples.inputs import InputError, read_assessment, read_cells, read_rxrx1

BRIGHTNESS = {"EMPTY": 40, "s1": 200, "s2": 220}
EXPERIMENTS = {"HUVEC-01": "train", "HUVEC-02": "train", "RPE-01": "train"}
EXPERIMENTS |= {"RPE-08": "val", "RPE-09": "test"}


@pytest.fixture
def rxrx1(tmp_path):
    """A folder in the WILDS layout, where the siRNA sets a picture's brightness."""
    rng, rows = np.random.default_rng(0), []
    for experiment, plate, (well, sirna), site in itertools.product(
        EXPERIMENTS, [1, 2, 3, 4], zip(["B02", "B03", "E10"], BRIGHTNESS, strict=True), [1, 2]
    ):
        file = tmp_path / "images" / experiment / f"Plate{plate}" / f"{well}_s{site}.png"
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(BRIGHTNESS[sirna] + rng.integers(30, size=(16, 16, 3), dtype="u1")).save(
            file
        )
        rows.append((EXPERIMENTS[experiment], experiment, plate, well, site, sirna))
    names = ["dataset", "experiment", "plate", "well", "site", "sirna"]
    pd.DataFrame(rows, columns=names).to_csv(tmp_path / "metadata.csv", index=False)
    return tmp_path


def test_rxrx1_is_split_as_in_wilds(rxrx1):
    task = images.rxrx1_task(read_rxrx1(rxrx1), pixels=8, seed=0)
    assert pd.Series(task.part).value_counts().to_dict() == {"train": 24, "seen": 24, "new": 16}
    groups = {part: set(task.columns["group"][task.part == part]) for part in set(task.part)}
    assert groups["seen"] == groups["train"]
    assert not groups["new"] & groups["train"]
    assert task.columns["image"].shape == (64, 8, 8, 3)
    assert np.array_equal(task.columns["image"].mean(axis=(1, 2, 3)) > 128, task.columns["y"])


def test_the_images_experiment_learns_from_an_rxrx1_folder(rxrx1):
    options = ["--data", str(rxrx1), "--output", str(rxrx1), "--methods", "one-hot", "NGMM paper"]
    records = images.main(["--quick", "--epochs", "15", *options])
    assert records.query("metric == 'accuracy'")["value"].tolist() == [1, 1, 1, 1]


def test_a_missing_rxrx1_picture_is_named(rxrx1):
    (rxrx1 / "images" / "RPE-09" / "Plate2" / "B02_s1.png").unlink()
    with pytest.raises(InputError, match="B02_s1.png"):
        images.rxrx1_task(read_rxrx1(rxrx1), pixels=8, seed=0)


def test_the_league_reads_a_folder_and_names_what_it_lacks(tmp_path, capsys):
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    data = pd.DataFrame({"g": g, "t": rng.uniform(-2, 2, len(g))})
    data["y"] = data.t**2 + rng.normal(0, 0.3, len(g))
    (tmp_path / "tasks.json").write_text('[{"name": "bowl", "family": "gaussian"}]')
    options = ["--quick", "--data", str(tmp_path)]
    with pytest.raises(InputError, match="bowl.csv.gz does not exist"):
        league.main(options)
    data.to_csv(tmp_path / "bowl.csv.gz", index=False)
    truth = (data.t**2).where(data.index % 4 == 1)
    data.assign(set="bowl", mgcv0=truth).to_csv(tmp_path / "curves.csv.gz", index=False)
    assert league.main(options)["over GLMM"].item() < 0.2  # the noise is 0.06 of the variance
    assert 0.9 < float(capsys.readouterr().out.split("|")[-2]) < 1.3


def test_cells_are_read_as_saved_and_other_files_refused(tmp_path):
    cells, path = made_up.cells(), tmp_path / "cells.npz"
    np.savez(path, **cells)
    np.testing.assert_equal(read_cells(path), cells)
    np.savez(path, **cells | {"label": cells["label"] + 1})
    with pytest.raises(InputError, match="label of 0 or 1"):
        read_cells(path)
    path.write_text("not an archive")
    with pytest.raises(InputError, match="arrays images, label and slide"):
        read_cells(path)


def save_assessment(data, folder, **form) -> None:
    data.students.to_csv(folder / "students.csv", index_label="student", **form)
    data.schools.to_csv(folder / "schools.csv", index_label="school", **form)
    data.responses[::-1].to_csv(folder / "responses.csv", index_label="student", **form)
    data.items.to_csv(folder / "items.csv", index=False, **form)


def test_pisa_tables_are_matched_by_student_from_a_german_spreadsheet(tmp_path):
    data = made_up.assessment()
    save_assessment(data, tmp_path, sep=";", decimal=",", encoding="utf-16")
    found = read_assessment(tmp_path)
    np.testing.assert_array_equal(found.responses, data.responses)
    np.testing.assert_array_equal(found.students["INTMAT"], data.students["INTMAT"])
    np.testing.assert_array_equal(found.items["delta1"], data.items["delta1"])


def test_a_school_missing_from_its_table_is_named(tmp_path):
    data = made_up.assessment()
    save_assessment(data, tmp_path)
    data.schools.drop("3").to_csv(tmp_path / "schools.csv", index_label="school")
    with pytest.raises(InputError, match="has no school '3'"):
        read_assessment(tmp_path)


@pytest.mark.parametrize("options", [[], ["--data", "no-such-file"]])
@pytest.mark.parametrize(
    ("name", "source"), [("airbnb", "insideairbnb.com"), ("images", "wilds"), ("pisa", "oecd.org")]
)
def test_missing_data_gets_the_address_of_the_original(name, source, options):
    with pytest.raises(InputError, match=source):
        importlib.import_module(f"benchmarks.paper.{name}").main(options)
