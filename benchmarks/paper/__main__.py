"""Rerun one of the paper's experiments. `NAME --help` lists its options."""

import argparse
import importlib
import sys

from benchmarks.harness import run

NAMES = ["simulations", "truncation", "airbnb", "images", "pisa", "countries"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("name", choices=NAMES)
    name = parser.parse_args(sys.argv[1:2]).name
    importlib.import_module(f"benchmarks.paper.{name}").main(sys.argv[2:])


if __name__ == "__main__":
    run(main)
