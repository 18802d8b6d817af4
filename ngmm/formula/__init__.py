"""The formula language, and the one door through which data come in."""

from ngmm.formula.design import Design, Layout, NetworkInputs, NetworkSpec, RandomSpec, Support
from ngmm.formula.encoder import Encoder
from ngmm.formula.learning import learn
from ngmm.formula.parser import parse
from ngmm.formula.syntax import Formula
from ngmm.formula.table import Table, as_table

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
