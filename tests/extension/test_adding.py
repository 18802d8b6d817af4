"""The steps in docs/design.md are all that a new family, integrator and prior need."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ngmm

TOYS = Path(__file__).parent / "toys"
FILES = {"logistic.py": "families", "forty.py": "likelihood", "ring.py": "priors"}
# The file, the import that it gains, and the text that a new entry follows
LISTINGS = [
    ("families/lookup.py", "families.logistic import Logistic", "Tweedie, Beta", ", Logistic"),
    ("__init__.py", "families.logistic import Logistic", "__all__ = [", '"Logistic", '),
    ("storage/schema.py", "", "FAMILIES = {", '"logistic": Record("families.logistic:Logistic"),'),
    ("likelihood/choice.py", "likelihood.forty import Forty", "Propagation, Laplace", ", Forty"),
    ("__init__.py", "priors.ring import Ring", "__all__ = [", '"Ring", '),
    ("storage/schema.py", "", "PARTS = {", '"Circular": Record("priors.ring:Circular", "length"),'),
]


def test_toys_added_by_the_manual_fit_predict_and_save(tmp_path):
    package = shutil.copytree(Path(ngmm.__file__).parent, tmp_path / "ngmm")
    for name, folder in FILES.items():
        shutil.copy(TOYS / name, package / folder)
    for name, imported, before, entry in LISTINGS:
        text = (package / name).read_text(encoding="utf-8")
        assert text.count(before) == 1, name
        text = text.replace(before, before + entry)
        if imported:
            text = text.replace("\nfrom ngmm.", f"\nfrom ngmm.{imported}\nfrom ngmm.", 1)
        (package / name).write_text(text, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, shutil.copy(TOYS / "use.py", tmp_path)],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
