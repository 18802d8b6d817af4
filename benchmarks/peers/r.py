"""Run one of the R scripts in this folder."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd


def has_package(name: str) -> bool:
    """Whether R has the package, and jsonlite to answer with. If not, says that it is skipped."""
    check = f"quit(status = sum(!nzchar(c(system.file(package = '{name}'), "
    check += "system.file(package = 'jsonlite')))))"
    if shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", check]).returncode:
        return True
    print(f"Skipping {name}: it needs R with the packages {name} and jsonlite.")
    return False


def script_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.R")


def call(script: str, data: pd.DataFrame, *arguments: str) -> Any:
    """Run `script.R DATA.csv ARGUMENTS...` and read the JSON that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        command = ["Rscript", str(script_path(script)), str(path), *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{script}.R failed:\n{done.stderr}")
    return json.loads(done.stdout)
