"""Link each public name that a page has in backticks to its entry in the reference."""

import inspect
import re
from functools import cache
from typing import Any

from docutils import nodes
from sphinx.addnodes import desc_signature, pending_xref

from docs.tools.public import entries, members, title

_UNLINKED = (nodes.reference, nodes.title, pending_xref, desc_signature)


@cache
def _targets() -> dict[str, str]:
    """By their spellings. A bare word that could be a column's name is not one of them."""
    found = {title(name): f"ngmm.{name}" for name in entries()}
    found |= {name: f"ngmm.{name}" for name, x in entries().items() if inspect.isclass(x)}
    found |= {name: f"ngmm.{name}" for name in ("glmm", "cross_validate")}
    for name, member in members(entries()["NGMMResults"]):
        spellings = [f"ngmm.NGMMResults.{name}", f"fit.{name}"]
        spellings += [name] * (inspect.isfunction(member) or "_" in name)
        found |= dict.fromkeys(spellings, f"ngmm.NGMMResults.{name}")
    return found


def _link(app: Any, tree: nodes.document) -> None:
    for node in list(tree.findall(nodes.literal)):
        call = re.fullmatch(r"([\w.]+)(\([^|]*\))?", node.astext())
        if call and call[1] in _targets() and not isinstance(node.parent, _UNLINKED):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=_targets()[call[1]])
            node.replace_self(link)
            link += node


def setup(app: Any) -> None:
    app.connect("doctree-read", _link)
