"""The paper's PISA study in six countries, and its mixed models with the schools' mean inputs.

The file has a row a student: `country`, `school`, `bookid`, the background variables, and then the
scored items, whose names begin with m, r or s and three digits. No difficulties are given.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import torch

import ngmm
from benchmarks import made_up
from benchmarks.grouped import TESTS, split
from benchmarks.harness import Options, show, summarise
from benchmarks.paper.pisa import components, usable, without_small_schools
from benchmarks.paper.report import against, draw_dots, keep
from examples.inputs import Assessment
from examples.inputs.tables import read_table, require_file

MODELS = ["FE-LIN", "ME-LIN", "ME-LIN-means", "FE-NN", "ME-NN", "ME-NN-means"]
DOMAINS = {"m": "math", "r": "reading", "s": "science"}
ORIGIN = "It is the OECD's PISA 2009 (https://www.oecd.org/pisa/), as PISA09 in R's package epmr."
_WIDEST, _LARGEST = 8, 6  # countries by the spread of their mathematics; then by their students
_MEANS = 5  # the leading principal components, whose school means stand for all the inputs'


def chosen_countries(table: pd.DataFrame) -> list[str]:
    """Return the largest of the countries whose mathematics scores spread most, as in the paper."""
    spread = table.filter(regex=r"^m\d{3}").mean(axis=1).groupby(table["country"]).std()
    sizes = table["country"].value_counts()[spread.nlargest(_WIDEST).index]
    return list(sizes.nlargest(_LARGEST).index)


def assessment(table: pd.DataFrame, domains: list[str], schools: int) -> Assessment:
    """Return one country's tables, for at most so many of its schools that have five students."""
    scores = table.filter(regex=r"^[mrs]\d{3}")
    students = table.drop(columns=[*scores, "country", "bookid"])
    scores = scores[[name for name in scores if DOMAINS[name[0]] in domains]]
    items = pd.DataFrame({"item": list(scores), "domain": [DOMAINS[name[0]] for name in scores]})
    data = without_small_schools(Assessment(students, pd.DataFrame(), scores, items))
    labels = np.random.default_rng(0).permutation(np.unique(data.students["school"]))
    kept = data.students["school"].isin(labels[:schools])
    return Assessment(data.students[kept], data.schools, data.responses[kept], items)


def measure(country: str, data: Assessment, model: str, seed: int) -> pd.DataFrame:
    school = data.students["school"]
    part = split(school, np.random.default_rng(seed), new=0.2, seen=0.2)
    x = usable(data.students.drop(columns="school"), train := part == "train")
    pcs = components(x, train)
    terms = list(pcs) if "LIN" in model else [f"nn({', '.join(x)})"]
    terms += [f"mean({name} | school)" for name in pcs.columns[:_MEANS] if "means" in model]
    terms += ["(1 | school)"] * model.startswith("ME")
    students = pd.concat([x, pcs, school], axis="columns")
    fit = ngmm.latent(
        f"~ {' + '.join(terms)}",
        students[train],
        responses=data.responses[train],
        items=data.items,
        missing="learn",
        seed=seed,
        progress=False,
    )
    scores = {t: fit.score(students[part == t], data.responses[part == t]) for t in TESTS}
    records = pd.concat(scores, names=["groups", "domain"])["nll"].rename("value").reset_index()
    return records.assign(country=country, method=model, repetition=seed)


def _countries(args: argparse.Namespace) -> dict[str, Assessment]:
    if args.quick and not args.data:
        return {"made up": made_up.assessment()}
    path = require_file(args.data, ORIGIN)
    table = read_table(path, ["country", "school", "bookid"], labels=["school"])
    return {
        name: assessment(table[table["country"] == name], args.domains, args.schools)
        for name in args.countries or chosen_countries(table)
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("paper countries", __doc__)
    parser.add_argument("--data", help="a CSV file of several countries' students")
    parser.add_argument("--countries", nargs="+", help="by default, six by the paper's rule")
    parser.add_argument("--domains", nargs="+", choices=DOMAINS.values(), default=["reading"])
    parser.subset("--methods", MODELS, quick=["ME-LIN", "ME-LIN-means"])
    parser.count("--schools", 150, quick=150, about="the most of a country, drawn at random")
    parser.count("--repetitions", 3, quick=1)
    parser.count("--processes", 2, quick=1)
    args = parser.read(argv)
    cases = itertools.product(_countries(args).items(), args.methods, range(args.repetitions))
    columns = list(zip(*((*pair, model, seed + 1) for pair, model, seed in cases), strict=True))
    if args.processes == 1:
        records = pd.concat(map(measure, *columns))
    else:
        with ProcessPoolExecutor(
            args.processes, get_context("spawn"), torch.set_num_threads, (1,)
        ) as pool:
            records = pd.concat(pool.map(measure, *columns))
    rows = ["domain", "groups", "country"]
    show("Negative log-likelihood an answered item", summarise(records, rows, ["method"], 4))
    gaps = against(records, args.methods[0]).assign(value=lambda x: 1000 * x["value"])
    title = f"Each model less {args.methods[0]}, in thousandths, paired by split"
    show(title, summarise(gaps, rows, ["method"], 1))
    show(f"{title}: all countries", summarise(gaps, rows[:2], ["method"], 1))
    keep(
        "countries", records, draw_dots(gaps, "domain", "country", "method", "groups"), args.output
    )
    return records
