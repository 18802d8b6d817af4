"""What every benchmark shares: options, progress, tables, and a cache of the peers' results."""

import argparse
import hashlib
import importlib.util
import json
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate
from tqdm import tqdm

from examples.inputs import InputError


def positive(text: str) -> int:
    """An argparse type."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


class Options(argparse.ArgumentParser):
    """A parser whose options can have a second, smaller default under --quick."""

    def __init__(self, name: str, description: str | None) -> None:
        super().__init__(
            f"python -m benchmarks.{name}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self.quick_defaults: dict[str, Any] = {}
        self.add_argument("--quick", action="store_true", help="a tiny run on made-up data")
        self.add_argument(
            "--output", type=Path, default=Path("output"), help="folder for figures and the cache"
        )

    def count(self, flag: str, default: int, quick: int, about: str = "") -> None:
        self._add(flag, quick, type=positive, default=default, help=f"{about} (default {default})")

    def subset(self, flag: str, choices: Iterable[str], quick: list[str]) -> None:
        names = list(choices)
        about = f"any of {', '.join(names)} (default all)"
        self._add(flag, quick, nargs="+", choices=names, default=names, metavar="NAME", help=about)

    def rates(self, default: list[float]) -> None:
        about = f"learning rates to choose among (default {default})"
        self._add("--rates", [0.01], nargs="+", type=float, default=default, help=about)

    def read(self, argv: list[str] | None) -> argparse.Namespace:
        if self.parse_args(argv).quick:
            self.set_defaults(**self.quick_defaults)
        return self.parse_args(argv)

    def _add(self, flag: str, quick: Any, **settings: Any) -> None:
        self.quick_defaults[self.add_argument(flag, **settings).dest] = quick


def run(main: Callable[[], object]) -> None:
    """Run a command, showing a problem with its input as a message and not a traceback."""
    try:
        main()
    except InputError as error:
        sys.exit(str(error))


def progress(steps: Iterable, label: str) -> Iterable:
    return tqdm(list(steps), desc=label, leave=False, mininterval=1.0)


def timed(function: Callable, *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """The function's result, and the seconds it took."""
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def has_module(name: str) -> bool:
    """Whether a peer is installed. If not, says that it is skipped."""
    if importlib.util.find_spec(name) is None:
        print(f'Skipping {name}, which is not installed: pip install ".[benchmark]" brings it.')
        return False
    return True


def cached(output: Path, peer: str, inputs: Iterable[str | pd.DataFrame], compute: Callable) -> Any:
    """`compute()`, kept as JSON under a hash of everything that it depends on."""
    digest = hashlib.sha256()
    for part in inputs:
        digest.update((part if isinstance(part, str) else part.to_csv(index=False)).encode())
    path = output / "cache" / f"{peer}-{digest.hexdigest()[:24]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        coarse = path.with_suffix(".part")
        coarse.write_text(json.dumps(compute()))
        coarse.replace(path)
    return json.loads(path.read_text())


def mean_and_error(values: pd.Series, digits: int = 3) -> str:
    """The mean and its standard error. One failed repetition shows as nan and is not hidden."""
    numbers = values.to_numpy(dtype=float)
    text = f"{numbers.mean():.{digits}f}"
    if len(numbers) > 1:
        text += f" ± {numbers.std(ddof=1) / np.sqrt(len(numbers)):.{digits}f}"
    return text


def summarise(records: pd.DataFrame, rows: list[str], columns: list[str], digits: int = 3):
    """A table of the mean and standard error of `value`, in order of first appearance."""
    table: dict[tuple, dict[str, str]] = {}
    for key, cell in records.groupby([*rows, *columns], sort=False)["value"]:
        line = table.setdefault(key[: len(rows)], dict(zip(rows, key, strict=False)))
        line[", ".join(map(str, key[len(rows) :]))] = mean_and_error(cell, digits)
    return pd.DataFrame(table.values())


def show(title: str, table: pd.DataFrame, floats: str = ".3f") -> None:
    """Print a Markdown table."""
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    text = [place for place, name in enumerate(table) if table[name].dtype.kind not in "fi"]
    body = tabulate(cells, list(table), "github", floatfmt=floats, disable_numparse=text)
    print(f"\n{title}\n\n{body}\n")
