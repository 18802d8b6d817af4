"""A file that a spreadsheet saved again reads as the clean one does, or says why it cannot."""

import csv
import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest

from examples.inputs import InputError, read_listings, read_table

HEADER = [
    *["host_id", "price", "bedrooms", "accommodates", "latitude", "room_type"],
    *["host_is_superhost", "host_response_rate", "host_since", "amenities", "description"],
]
ROWS = [
    ["007", "$1,250.00", "2", "4", "-27.39", "Château", "t", "86%", "2010-01-01",
     '["Wifi", "Oven, gas"]', "Two\nlines"],
    ["7", "$63.50", "", "1", "-27.4931", "Room", "f", "N/A", "2020-01-01", "[]", 'A "view"; nice'],
    ["7", "", "3", "6", "-27.5", "Room", "", "100%", "2015-01-01", '["Pool"]', ""],
]  # fmt: skip
EXPECTED = pd.DataFrame(
    {
        "host": ["007", "7", "7"],
        "log_price": np.log([1250, 63.5, np.nan]),
        "bedrooms": [2, np.nan, 3],
        "accommodates": [4, 1, 6],
        "latitude": [-27.39, -27.4931, -27.5],
        "room_type": ["Château", "Room", "Room"],
        "host_is_superhost": [1, 0, np.nan],
        "host_response_rate": [86, np.nan, 100],
        "host_since": [2010, 2020, 2015],
        "n_amenities": [2, 0, 1],
    }
)


def text(rows=ROWS, header=HEADER, delimiter=",", ending="\n") -> str:
    sheet = io.StringIO()
    csv.writer(sheet, delimiter=delimiter, lineterminator=ending).writerows([header, *rows])
    return sheet.getvalue()


def changed(column: str, *values: str) -> list[list[str]]:
    rows = [list(row) for row in ROWS]
    for row, value in zip(rows, values, strict=False):
        row[HEADER.index(column)] = value
    return rows


def with_decimal_commas() -> list[list[str]]:
    swap = str.maketrans(".,", ",.")
    return [[c.translate(swap) if re.match(r"[-$]\d", c) else c for c in row] for row in ROWS]


SAME = {
    "as published": gzip.compress(text().encode(), mtime=0),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16 with tabs": text(delimiter="\t", ending="\r\n").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "Windows-1252": text(ending="\r\n").encode("cp1252"),
    "decimal commas": text(with_decimal_commas(), delimiter=";").encode(),
    "empty rows": text([[], ROWS[0], [""] * len(HEADER), *ROWS[1:], []]).encode(),
    "a title": ("Listings, by price\n\n" + text()).encode(),
    "a separator hint": ("sep=;\n" + text(delimiter=";")).encode(),
    "names as words": text(header=[name.replace("_", " ").title() for name in HEADER]).encode(),
    "empty columns": text([[*row, ""] for row in ROWS], [*HEADER, ""]).encode(),
    "flags as words": text(changed("host_is_superhost", "TRUE", "FALSE")).encode(),
    "dotted dates": text(changed("host_since", "01.01.2010", "01.01.2020", "01.01.2015")).encode(),
}
REFUSED = {
    "Save the sheet as CSV": b"PK\x03\x04",
    "no rows below the header": text([]).encode(),
    "header with 'price'": text(header=[name.replace("price", "cost") for name in HEADER]).encode(),
    "no values in a column 'host_id'": text(header=["owner", *HEADER[1:]]).encode(),
    "two columns are named 'price'": text(header=[*HEADER[:-1], "Price"]).encode(),
    "has 2 fields": text([*ROWS, ["8", "$5.00"]]).encode(),
    "row of totals": text([*ROWS, ["Total", "$1,313.50", *[""] * 9]]).encode(),
    "'two' in column 'bedrooms' is not a number": text(changed("bedrooms", "two")).encode(),
    "is a rounded id": text(changed("host_id", "1.23E+17")).encode(),
    "is not a flag": text(changed("host_is_superhost", "maybe")).encode(),
    "day or the month first": text(changed("host_since", "01/02/2010", "", "")).encode(),
    "ended before": gzip.compress(text().encode(), mtime=0)[:-20],
}


@pytest.mark.parametrize("form", SAME)
def test_a_saved_listings_file_gives_the_published_values(form, tmp_path):
    (tmp_path / "listings.csv").write_bytes(SAME[form])
    listings = read_listings(tmp_path / "listings.csv")
    pd.testing.assert_frame_equal(listings, EXPECTED, check_like=True, check_dtype=False)


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_needs_a_guess_is_refused_with_the_cause(cause, tmp_path):
    (tmp_path / "listings.csv").write_bytes(REFUSED[cause])
    with pytest.raises(InputError, match=cause):
        read_listings(tmp_path / "listings.csv")


@pytest.mark.parametrize(("other", "expected"), [("0,5", 1.25), ("0.5", 1250)])
def test_other_columns_settle_whether_a_comma_marks_thousands(other, expected, tmp_path):
    (tmp_path / "table.csv").write_text(f"a;b\n1,250;{other}\n")
    assert read_table(tmp_path / "table.csv", ["a"])["a"].tolist() == [expected]


def test_a_comma_that_nothing_settles_is_refused(tmp_path):
    (tmp_path / "table.csv").write_text("a;b\n1,250;3\n")
    with pytest.raises(InputError, match="may be 1250 or 1.25"):
        read_table(tmp_path / "table.csv", ["a"])
