"""Read one country's PISA tables from a folder."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .tables import InputError, read_table, refuse, require_file

ORIGIN = (
    "Give a folder of four CSV files whose names end in students, schools, responses and items. "
    "The originals are the OECD's PISA 2012 database, at https://www.oecd.org/pisa/."
)
FORMS = ["BOOKID", "QuestID"]  # Numbers that only name a booklet or a questionnaire.
CODES = ["student", "school", "item", "domain", *FORMS]


@dataclass(frozen=True)
class Assessment:
    students: pd.DataFrame  # indexed by student: `school`, and the questionnaires
    schools: pd.DataFrame  # indexed by school
    responses: pd.DataFrame  # on the students' index, a column an item
    items: pd.DataFrame  # item, domain, delta1, delta2, ...


def read_assessment(folder: str | Path | None) -> Assessment:
    folder = require_file(folder, ORIGIN)
    items = _read(folder, "items", ["item", "domain", "delta1"]).reset_index()
    students = _read(folder, "students", ["student", "school"])
    students = students.astype({name: "category" for name in FORMS if name in students})
    schools = _read(folder, "schools", ["school"])
    responses = _read(folder, "responses", ["student", *items["item"]])[list(items["item"])]
    for kind, wanted, table in [
        ("responses", students.index, responses),
        ("students", responses.index, students),
        ("schools", students["school"], schools),
    ]:
        absent = wanted[~wanted.isin(table.index)].tolist()
        if absent:
            raise InputError(
                f"The {kind} file in {folder} has no {table.index.name} {absent[0]!r}. "
                "Write the ids alike in all the files, leading zeros included."
            )
    return Assessment(students, schools, responses.loc[students.index], items)


def _read(folder: Path, kind: str, required: list[str]) -> pd.DataFrame:
    """The one file of this kind, indexed by the first required column."""
    files = sorted([*folder.glob(f"*{kind}.csv"), *folder.glob(f"*{kind}.csv.gz")])
    if len(files) != 1:
        raise InputError(f"{folder} has {len(files)} files named *{kind}.csv[.gz]. {ORIGIN}")
    table = read_table(files[0], required, labels=CODES)
    ids = table[required[0]]
    refuse(ids[ids.duplicated() | ids.isna()], f"is repeated or empty in {files[0]}. Correct it")
    return table.set_index(required[0])
