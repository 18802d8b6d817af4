"""Malaria cells: the built-in convolutional network, with an effect for each slide."""

import numpy as np
import pandas as pd

import ngmm
from benchmarks import grouped, harness, made_up
from examples.inputs import read_cells

FORMULA = "label ~ nn(images, net='cnn') + (1 | slide)"
HELD_OUT = 0.2  # of the slides, and of each other slide's cells


def main(argv: list[str] | None = None) -> None:
    options = harness.Options("cells", __doc__)
    options.add_argument("--data", help="an .npz file with the arrays images, label and slide")
    options.count("--repetitions", 1, quick=1, about="random splits")
    options.count("--epochs", 200, quick=5, about="the most passes over the data")
    args = options.read(argv)
    cells = made_up.cells() if args.quick else read_cells(args.data)

    records = []
    for seed in range(args.repetitions):
        part = grouped.split(cells["slide"], np.random.default_rng(seed), HELD_OUT, HELD_OUT)
        parts = {name: {k: x[part == name] for k, x in cells.items()} for name in set(part)}
        model = ngmm.NGMM(FORMULA, parts["train"], "binomial")
        fit, seconds = harness.timed(
            model.fit, training=ngmm.Training(epochs=args.epochs), seed=seed
        )
        print(f"Split {seed + 1} was fitted in {seconds:.0f} s.")
        for test in grouped.TESTS:
            label, chance = parts[test]["label"], fit.predict(parts[test])
            records.append((test, "accuracy", grouped.accuracy(label, chance)))
            records.append((test, "log-loss", grouped.loss("binomial", label, chance)))

    table = pd.DataFrame(records, columns=["slides", "measure", "value"])
    title = f"{len(cells['label']):,} cells on {len(set(cells['slide']))} slides"
    harness.show(title, harness.summarise(table, ["slides"], ["measure"]))


if __name__ == "__main__":
    harness.run(main)
