"""Write the reference's pages, and take the site's menu from the lists in `index.md`."""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from docs.tools.public import SECTIONS, entries, is_received, members, title

_SUMMARISED = 8  # members, from which a class's page begins with a table of them


def _heading(text: str, mark: str) -> str:
    return f"{text}\n{mark * len(text)}\n\n"


def _page(name: str, entry: Any) -> str:
    module, _, own = f"ngmm.{name}".rpartition(".")
    text = _heading(title(name), "=") + f".. currentmodule:: {module}\n\n"
    if not inspect.isclass(entry):
        return f"{text}.. autofunction:: {own}\n"
    signature = "()" * is_received(name)
    text, found = f"{text}.. autoclass:: {own}{signature}\n\n", dict(members(entry))
    if len(found) >= _SUMMARISED:
        text += ".. autosummary::\n   :signatures: none\n\n"
        text += "".join(f"   ~{own}.{member}\n" for member in found) + "\n"
    for member, value in found.items():
        is_method = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
        text += _heading(member, "-")
        text += f".. auto{'method' if is_method else 'property'}:: {own}.{member}\n\n"
    return text


def _write_reference(app: Any) -> None:
    folder = Path(app.srcdir, "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, entry in entries().items():
        (folder / f"{title(name)}.rst").write_text(_page(name, entry), encoding="utf-8")


def _toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n".join(pages) + "\n```\n"


def _extend(app: Any, page: str, source: list[str]) -> None:
    if page == "index":
        for section in source[0].split("\n## ")[1:]:
            if pages := re.findall(r"^- \[.*?\]\(([\w-]+)\.md\)", section, re.MULTILINE):
                source[0] += _toctree(pages, section.partition("\n")[0])
    elif page == "reference":
        found = entries()
        for heading, names in SECTIONS.items():
            source[0] += f"\n## {heading}\n\n"
            for name in names.split():
                first = " ".join((inspect.getdoc(found[name]) or "").partition("\n\n")[0].split())
                source[0] += f"- [`{title(name)}`](reference/{title(name)}.rst): {first}\n"
        source[0] += _toctree([f"reference/{title(name)}" for name in found])


def setup(app: Any) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _extend)
