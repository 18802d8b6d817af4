"""Four models of students' proficiency: fixed or mixed effects (FE, ME), linear or neural.

Of the schools, 80% are fitted, less a fifth of their students, who are the seen test. The paper
keeps half of the other schools for tuning; nothing is tuned here, so all are the new test.
"""

import argparse

import numpy as np
import pandas as pd

import ngmm
from benchmarks import made_up
from benchmarks.grouped import TESTS, split
from benchmarks.harness import Options, progress, show, summarise
from benchmarks.paper.report import against, draw_dots, keep
from benchmarks.paper.task import one_network
from examples.inputs import Assessment, read_assessment

MODELS = ["FE-LIN", "ME-LIN", "FE-NN", "ME-NN", "FE-transformer", "ME-transformer"]


def usable(table: pd.DataFrame, train: np.ndarray) -> pd.DataFrame:
    """The columns that vary, are at most 98% missing and have at most 500 categories.

    A category that no training row has counts as missing.
    """
    known, labels = table[train], table.select_dtypes(exclude="number").columns
    many = table.columns.isin(labels) & (known.nunique() > 500)
    table = table.assign(**{n: table[n].where(table[n].isin(known[n])) for n in labels})
    return table.loc[:, (known.isna().mean() <= 0.98) & (known.nunique() > 1) & ~many]


def components(table: pd.DataFrame, train: np.ndarray) -> pd.DataFrame:
    """The principal components that hold 95% of the training rows' variance.

    Numbers are standardised, with a gap as the mean; categories and gaps become indicators.
    """
    numbers = table.select_dtypes("number")
    scaled = ((numbers - numbers[train].mean()) / numbers[train].std()).fillna(0)
    labels = table.drop(columns=numbers.columns)
    indicators = [pd.get_dummies(labels[name], dummy_na=True) for name in labels]
    x = np.hstack([scaled, numbers.isna(), *indicators], dtype=float)
    x -= x[train].mean(axis=0)
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(x[train].T @ x[train]))
    count = np.searchsorted(variances.cumsum(), 0.95 * variances.sum()) + 1
    return pd.DataFrame(x @ axes[:, :count], table.index).add_prefix("pc")


def specify(
    model: str, data: Assessment, train: np.ndarray, args: argparse.Namespace
) -> tuple[str, pd.DataFrame]:
    """The model's formula, and the columns that it reads for every student."""
    school = data.students["school"]
    x = usable(data.students.drop(columns="school"), train)
    z = usable(data.schools.loc[school].set_axis(school.index), train)
    z = z.set_axis([f"z{number}" for number in range(z.shape[1])], axis="columns")
    effects, kind = model.split("-")
    if kind == "LIN":
        x = components(x, train)
        fixed, bar, z = " + ".join(x), "(1 | school)", z[[]]
    else:
        sizes = f"hidden={(args.width,) * args.layers}, heads={args.heads}"
        fixed = "nn(.)" if kind == "NN" else f"nn(., net='transformer', {sizes})"
        bar = f"(nn({', '.join(z)}) | school)"
    if effects == "FE":
        return f"~ {fixed}", x
    return f"~ {fixed} + {bar}", pd.concat([x, z, school], axis="columns")


def measure(model: str, seed: int, data: Assessment, args: argparse.Namespace) -> pd.DataFrame:
    part = split(data.students["school"], np.random.default_rng(seed), new=0.2, seen=0.2)
    train = part == "train"
    formula, students = specify(model, data, train, args)
    fit = ngmm.latent(
        formula,
        students[train],
        responses=data.responses[train],
        items=data.items,
        missing="learn",
        covariance="isotropic",
        training=one_network(epochs=args.epochs) if "transformer" in model else None,
        seed=seed,
        progress=False,
    )
    scores = {t: fit.score(students[part == t], data.responses[part == t]) for t in TESTS}
    records = pd.concat(scores, names=["groups", "domain"])[["accuracy", "nll"]].reset_index()
    return records.melt(["groups", "domain"], var_name="metric").assign(
        method=model, repetition=seed
    )


def without_small_schools(data: Assessment) -> Assessment:
    """The students of schools where at least five took part."""
    school = data.students["school"]
    kept = school.map(school.value_counts()) >= 5
    return Assessment(data.students[kept], data.schools, data.responses[kept], data.items)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("paper pisa", __doc__)
    parser.add_argument("--data", help="a folder with one country's four tables")
    parser.subset("--methods", MODELS, quick=["FE-LIN", "ME-LIN", "FE-NN", "ME-transformer"])
    parser.count("--repetitions", 3, quick=1)
    parser.count("--transformer-repetitions", 1, quick=1)
    parser.count("--width", 16, quick=8, about="of the transformer; the paper has 128")
    parser.count("--layers", 1, quick=1, about="of the transformer; the paper has 4")
    parser.count("--heads", 1, quick=1, about="of the transformer; the paper has 8")
    parser.count("--epochs", 10, quick=3, about="the most that the transformer may train")
    args = parser.read(argv)
    data = made_up.assessment() if args.quick and not args.data else read_assessment(args.data)
    data = without_small_schools(data)
    counts = {
        model: args.transformer_repetitions if "transformer" in model else args.repetitions
        for model in args.methods
    }
    cases = [(model, seed + 1) for model, count in counts.items() for seed in range(count)]
    records = pd.concat(measure(*case, data, args) for case in progress(cases, "fits"))

    layout = {"rows": ["domain", "method"], "columns": ["metric", "groups"], "digits": 4}
    records = records.sort_values("domain", kind="stable")
    show("Accuracy and negative log-likelihood an answered item", summarise(records, **layout))
    differences = against(records, "ME-NN")
    if len(differences):
        show("Each model less 'ME-NN', paired by repetition", summarise(differences, **layout))
    keep("pisa", records, draw_dots(records, "metric", "domain", "method", "groups"), args.output)
    return records
