"""The functions that a formula may call by name, and those that a stored formula may call."""

from collections.abc import Callable
from typing import Any

import numpy as np

_UFUNCS = "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil round "
_UFUNCS += "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh minimum maximum clip where"
_SUMMARIES = ["mean", "median", "min", "max", "sum", "quantile"]

PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split() + _SUMMARIES},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "exp10": lambda x: np.power(10.0, x),
    "sd": lambda x: np.std(x, ddof=1),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
STATEFUL = frozenset({"scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc", "ns"})
CATEGORICAL = frozenset({"C", "factor"})
CONTRASTS = frozenset({"Treatment", "Sum", "Helmert", "Diff", "Poly"})
R_NAMES = {"as.factor": "factor", "as.numeric": "as_numeric"}  # Python's cannot hold a dot
BARE = frozenset({*PLAIN, "as_numeric", "relevel", "group_shares"})
BARE |= STATEFUL | CATEGORICAL | CONTRASTS

_NUMPY = ["std", "var", "isin", "digitize", "percentile", "pi", "e", "inf"]
_NUMPY += [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
_METHODS = "mean median min max sum std var quantile abs clip round isin between "
_METHODS += "dt year quarter month day dayofweek weekday dayofyear hour minute days "
_METHODS += "str lower upper strip len startswith endswith map"

# Each of these reads only its arguments, and gives a summary or works row by row.
KNOWN_MODULES = {
    "np": frozenset(_UFUNCS.split() + _SUMMARIES + _NUMPY),
    "contr": frozenset({"treatment", "sum", "helmert", "diff", "poly", "SAS", "custom"}),
}
KNOWN_METHODS = frozenset(_METHODS.split())

_FILL = "Rows with missing values go before terms are computed, so do this in the data."
_OWN_TERM = "It must be a term of its own, joined to the others by '+'."
_SMOOTH = "For a smooth function write nn(x), or bs(x, df=5)."
REFUSED = {
    **dict.fromkeys(["isna", "isnull", "isnan", "notna", "notnull", "fillna", "nan_to_num"], _FILL),
    **dict.fromkeys(["nn", "offset"], _OWN_TERM),
    **dict.fromkeys(["s", "te", "ti"], _SMOOTH),
    "is.na": _FILL,
    "cbind": "It must be the whole response: cbind(successes, failures) ~ ...",
    "lag": "It depends on the order of the rows, so add the lagged column to the data.",
}
