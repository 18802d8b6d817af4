"""The formula language, and the one door through which data come in."""

from ngmm.formula.data.table import Table, as_table
from ngmm.formula.design import Design, Layout, NetworkInputs, NetworkSpec, RandomSpec, Support
from ngmm.formula.encoder import Encoder
from ngmm.formula.language.parser import parse
from ngmm.formula.language.syntax import Formula
from ngmm.formula.learning import learn

__all__ = [
    "Design",
    "Encoder",
    "Formula",
    "Layout",
    "NetworkInputs",
    "NetworkSpec",
    "RandomSpec",
    "Support",
    "Table",
    "as_table",
    "learn",
    "parse",
]
