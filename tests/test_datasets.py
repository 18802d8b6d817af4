import pytest

from ngmm import datasets

# Rows and group counts as the R packages give them.
SIZES = {
    "cbpp": (56, "herd", 15),
    "contraception": (1934, "district", 60),
    "cows": (3397, "id", 1359),
    "cows_pedigree": (6547, "id", 6547),
    "depression": (608, "patient", 172),
    "dyestuff2": (30, "Batch", 6),
    "epilepsy": (236, "subject", 59),
    "grouseticks": (403, "BROOD", 118),
    "immunization": (2159, "mom", 1595),
    "melanoma": (354, "region", 78),
    "meuse": (155, "x", 148),
    "milk": (1337, "Cow", 79),
    "ovary": (308, "mare", 11),
    "pastes": (60, "batch", 10),
    "penicillin": (144, "plate", 24),
    "sleepstudy": (180, "Subject", 18),
    "toenail": (1908, "patientID", 294),
}


def test_names_lists_every_data_set():
    assert datasets.names() == list(SIZES)


@pytest.mark.parametrize("name", SIZES)
def test_data_set_is_complete(name):
    rows, group, levels = SIZES[name]
    data = datasets.load(name)
    assert (len(data), data[group].nunique()) == (rows, levels)
    assert data.drop(columns=["sire", "dam"], errors="ignore").notna().all(axis=None)


@pytest.mark.parametrize("name", SIZES)
def test_description_explains_each_column_and_gives_credit(name):
    _, columns, credit = datasets.describe(name).split("\n\n")
    assert [line.split()[0] for line in columns.splitlines()] == list(datasets.load(name))
    assert "Study:" in credit and "R package" in credit


def test_changing_a_loaded_frame_leaves_the_next_one_alone():
    first = datasets.load("sleepstudy")
    first.loc[0, "Reaction"] = 0.0
    assert datasets.load("sleepstudy").loc[0, "Reaction"] == 249.56


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
@pytest.mark.parametrize("name", ["Sleepstudy", "../errors", None, ["cbpp"]])
def test_unknown_name_lists_the_known_ones(function, name):
    with pytest.raises(ValueError, match="no data set .* sleepstudy"):
        function(name)
