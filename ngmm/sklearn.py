"""Estimators for scikit-learn's pipelines, cross-validation and searches.

They take frames, since a formula names its columns. In a pipeline, call
`set_output(transform="pandas")`, and let the grouping columns pass through.
"""

from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("ngmm.sklearn needs scikit-learn: pip install scikit-learn.") from error

from ngmm.api import glmm
from ngmm.errors import DataError, FormulaError
from ngmm.families.lookup import as_family
from ngmm.formula import as_table
from ngmm.formula.language.scanner import quote

__all__ = ["NGMMClassifier", "NGMMRegressor"]


class _Estimator(BaseEstimator):
    """`formula` is the right-hand side alone; the other arguments are those of `ngmm.glmm`.

    After `fit`, `results_` is what `ngmm.glmm` would return.
    """

    def __init__(
        self,
        formula: str = "nn(.)",
        family: Any = None,
        *,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        dispersion: str | None = None,
        method: Any = "auto",
        reml: bool = False,
        missing: str = "drop",
        networks: Any = None,
        training: Any = None,
        seed: int = 0,
    ) -> None:
        self.formula, self.family, self.method, self.reml = formula, family, method, reml
        self.zero_inflation, self.hurdle, self.dispersion = zero_inflation, hurdle, dispersion
        self.missing, self.networks, self.training, self.seed = missing, networks, training, seed

    def _fit(self, X: Any, y: Any, family: Any, sample_weight: Any) -> Self:
        terms = self.formula.strip().removeprefix("~") if isinstance(self.formula, str) else "~"
        if "~" in terms:
            raise FormulaError(
                f"The formula must be a right-hand side, such as 'nn(a, b) + (1 | g)', not "
                f"{self.formula!r}. The response is fit()'s y."
            )
        table, name = as_table(_named(X)), "y"
        if np.ndim(y) != 1 or len(y) != len(table):
            raise DataError(f"y has the shape {np.shape(y)}, but X has {len(table):,} rows.")
        while name in table.columns:
            name += "_"
        options = self.get_params(deep=False) | {"family": family, "freq_weights": sample_weight}
        options["formula"] = f"{quote(name)} ~ {terms}"
        self.results_ = glmm(data=table.assign({name: y}), progress=False, **options)
        self.feature_names_in_ = np.array(list(table.columns), dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        return self

    def _mean(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.results_.predict(_named(X)).to_numpy()


class NGMMRegressor(RegressorMixin, _Estimator):
    """A mixed model of a number. The family is Gaussian unless given."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` is taken as frequency weights."""
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return self._fit(
            X, np.asarray(y), "gaussian" if self.family is None else self.family, weights
        )

    def predict(self, X: Any) -> np.ndarray:
        """The mean: given its data for a seen group, and over the population for a new one."""
        return self._mean(X)


class NGMMClassifier(ClassifierMixin, _Estimator):
    """A mixed model of two classes; or, with family="ordinal", of more that are in order."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` is taken as frequency weights."""
        family = as_family("binomial" if self.family is None else self.family)
        self.classes_, codes = np.unique(np.asarray(y), return_inverse=True)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if family.support == "ordinal":
            return self._fit(X, pd.Series(y).array, family, weights)
        if family.support != "binomial" or len(self.classes_) != 2:
            raise DataError(
                f"NGMMClassifier takes two classes and the binomial family, not "
                f"{len(self.classes_)} and the {family.name}. For ordered classes, pass "
                "family='ordinal'."
            )
        return self._fit(X, codes, family, weights)

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`."""
        if (mean := self._mean(X)).ndim == 1:
            return np.column_stack([1 - mean, mean])
        return mean[
            :, np.asarray(pd.Index(self.results_._encoder.labels).get_indexer(self.classes_))
        ]

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        if np.isnan(chances := self.predict_proba(X)).any():
            row = int(np.isnan(chances).any(axis=1).argmax())
            raise DataError(
                f"Row {row} of X has a missing input. Impute it, or use missing='learn'."
            )
        return self.classes_[chances.argmax(axis=1)]


def _named(X: Any) -> Any:
    if isinstance(X, np.ndarray) or hasattr(X, "toarray"):
        raise DataError(
            "X must be a frame, since the formula names its columns. In a pipeline, call "
            "set_output(transform='pandas')."
        )
    return X
