"""Fit the neural proficiency model to PISA responses, and compare it with the official scores.

The official figure is each student's mean of five plausible values, from the folder's
*plausible_values.csv[.gz]. Made-up data have none.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ngmm
from benchmarks import made_up
from benchmarks.harness import Options, run, show, timed
from examples.inputs import InputError, read_assessment, read_table

FORMULA = "~ nn(GRADE, SEX, AGE) + (1 | school)"
MADE_UP_FORMULA = "~ INTMAT + SEX + (1 | school)"
SUFFIXES = {"math": "MATH", "reading": "READ", "science": "SCIE"}


def official_scores(folder: Path) -> pd.DataFrame:
    """A row a student, and a column a domain."""
    files = sorted(folder.glob("*plausible_values.csv*"))
    if len(files) != 1:
        raise InputError(
            f"{folder} has {len(files)} files named *plausible_values.csv[.gz]. Give one, with the "
            "columns student and PV1MATH to PV5SCIE of the OECD's student file."
        )
    names = {domain: [f"PV{k}{end}" for k in range(1, 6)] for domain, end in SUFFIXES.items()}
    required = ["student", *(name for own in names.values() for name in own)]
    table = read_table(files[0], required, labels=["student"]).set_index("student")
    return pd.DataFrame({domain: table[own].mean(axis=1) for domain, own in names.items()})


def read_options(argv: list[str] | None) -> argparse.Namespace:
    parser = Options("proficiency", __doc__)
    parser.add_argument("--data", type=Path, help="a folder with one country's tables")
    parser.add_argument("--formula", help=f"(default {FORMULA})")
    parser.add_argument("--covariance", choices=["isotropic", "full"], default="isotropic")
    return parser.read(argv)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    args = read_options(argv)
    is_real = bool(args.data) or not args.quick
    data = read_assessment(args.data) if is_real else made_up.assessment()
    official = official_scores(args.data) if is_real else None
    formula, start = args.formula or (FORMULA if is_real else MADE_UP_FORMULA), time.process_time()
    given = {"responses": data.responses, "items": data.items, "covariance": args.covariance}
    fit, seconds = timed(ngmm.latent, formula, data.students, **given)
    print(fit.summary())
    print(f"\nFitted in {seconds:.1f} s ({time.process_time() - start:.1f} s of CPU).")

    table = fit.domains[["students", "reliability"]]
    if official is not None:
        table["correlation with the official score"] = fit.proficiency().corrwith(official)
    show("Proficiency, by domain", table.reset_index())
    args.output.mkdir(parents=True, exist_ok=True)
    figure = fit.plot_items()
    figure.savefig(args.output / "proficiency.png", dpi=120)
    plt.close(figure)
    return table


if __name__ == "__main__":
    run(main)
