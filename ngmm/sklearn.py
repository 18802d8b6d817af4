"""Estimators for scikit-learn's pipelines, cross-validation and searches.

They take frames, since a formula names its columns. In a pipeline, call
`set_output(transform="pandas")`, and let the grouping columns pass through.
"""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("ngmm.sklearn needs scikit-learn: pip install scikit-learn.") from error

from ngmm.api import glmm
from ngmm.errors import DataError, DataWarning, FormulaError, warn
from ngmm.families.lookup import as_family
from ngmm.formula import as_table
from ngmm.formula.data import labels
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
        residual: str | None = None,
        random: Any = None,
        method: Any = "auto",
        reml: bool = False,
        missing: str = "drop",
        networks: Any = None,
        training: Any = None,
        seed: int = 0,
    ) -> None:
        self.formula, self.family, self.method, self.reml = formula, family, method, reml
        self.zero_inflation, self.hurdle, self.dispersion = zero_inflation, hurdle, dispersion
        self.residual, self.random = residual, random
        self.missing, self.networks, self.training, self.seed = missing, networks, training, seed

    def _fit(self, X: Any, y: Any, family: Any, sample_weight: Any) -> Self:
        terms = self.formula.strip().removeprefix("~") if isinstance(self.formula, str) else "~"
        if "~" in terms:
            raise FormulaError(
                f"The formula must be a right-hand side, such as 'nn(a, b) + (1 | g)', not "
                f"{self.formula!r}. The response is fit()'s y."
            )
        table, name = as_table(_named(X)), "y"
        _check_shape(y, len(table))
        while name in table.columns:
            name += "_"
        options = self.get_params(deep=False) | {"family": family, "freq_weights": sample_weight}
        options.pop("order", None)
        options["formula"] = f"{quote(name)} ~ {terms}"
        self.results_ = glmm(data=table.assign({name: y}), progress=False, **options)
        self.feature_names_in_ = np.array(list(table.columns), dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        return self

    def _mean(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.results_.predict(_named(X)).to_numpy()


class NGMMRegressor(RegressorMixin, _Estimator):
    """A mixed model of a number, for scikit-learn's pipelines, searches and cross-validation.

    `X` must be a frame, since the formula names its columns. In a pipeline, call
    `set_output(transform="pandas")`, and let the grouping columns pass through.

    Args:
        formula: The right-hand side alone, as in `"nn(a, b) + (1 | g)"`. By default it is one
            network of every column, with no random term.
        family: The response's distribution, as in `ngmm.glmm`. By default it is Gaussian.
        zero_inflation, hurdle, dispersion, residual, random: The rest of the model, as in
            `ngmm.glmm`.
        method, reml, missing, networks, training, seed: How it is fitted, as in `ngmm.glmm`.

    Attributes:
        results_: The `NGMMResults`, once it is fitted.
        feature_names_in_: The names of the columns of `X`.
        n_features_in_: The number of those columns.

    Example:
        >>> import ngmm.sklearn
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> model = ngmm.sklearn.NGMMRegressor("Days + (1 | Subject)")
        >>> round(float(model.fit(sleep, sleep["Reaction"]).score(sleep, sleep["Reaction"])), 2)
        0.73
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: A frame with the columns that the formula names.
            y: The response of each row.
            sample_weight: How many times each row occurred. These are frequency weights.

        Returns:
            This estimator, with its `results_`.

        Example:
            >>> import ngmm.sklearn
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> model = ngmm.sklearn.NGMMRegressor("Days + (1 | Subject)")
            >>> model.fit(sleep, sleep["Reaction"]).results_.params.round(1).tolist()
            [251.4, 10.5]
        """
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return self._fit(
            X, np.asarray(y), "gaussian" if self.family is None else self.family, weights
        )

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean, given a seen group's own data, or over the population for a new one.

        Args:
            X: A frame with the columns that the formula names.

        Returns:
            An array with a mean for each row, which is NaN where an input is missing.

        Example:
            >>> import ngmm.sklearn
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> model = ngmm.sklearn.NGMMRegressor("Days + (1 | Subject)")
            >>> model.fit(sleep, sleep["Reaction"]).predict(sleep[:2]).round().tolist()
            [292.0, 303.0]
        """
        return self._mean(X)


class NGMMClassifier(ClassifierMixin, _Estimator):
    """A mixed model of two classes, or of several in order, for scikit-learn.

    `X` must be a frame, as for `NGMMRegressor`.

    Args:
        formula: The right-hand side alone, as in `"nn(a, b) + (1 | g)"`. By default it is one
            network of every column, with no random term.
        family: `"binomial"`, the default, for two classes, or `"ordinal"` for ordered ones.
        order: An ordinal response's classes, from lowest to highest. Without it, `y` must be
            numbers or an ordered categorical. `cross_val_predict(method="predict_proba")` recodes
            the labels as 0, 1, ... in sorted order, and only `order` restores their own.
        zero_inflation, hurdle, dispersion, residual, random: The rest of the model, as in
            `ngmm.glmm`.
        method, reml, missing, networks, training, seed: How it is fitted, as in `ngmm.glmm`.

    Attributes:
        results_: The `NGMMResults`, once it is fitted.
        classes_: The classes, sorted, as scikit-learn expects.
        feature_names_in_: The names of the columns of `X`.
        n_features_in_: The number of those columns.

    Example:
        >>> import pandas as pd, ngmm.sklearn
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> y = pd.qcut(sleep["Reaction"], 3, ["quick", "middling", "slow"])
        >>> model = ngmm.sklearn.NGMMClassifier("Days + (1 | Subject)", "ordinal").fit(sleep, y)
        >>> model.predict(sleep[:1]).tolist()
        ['quick']
    """

    # scikit-learn reads the parameters from this signature, so it must name every one.
    def __init__(
        self,
        formula: str = "nn(.)",
        family: Any = None,
        *,
        order: Any = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        dispersion: str | None = None,
        residual: str | None = None,
        random: Any = None,
        method: Any = "auto",
        reml: bool = False,
        missing: str = "drop",
        networks: Any = None,
        training: Any = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            formula,
            family,
            zero_inflation=zero_inflation,
            hurdle=hurdle,
            dispersion=dispersion,
            residual=residual,
            random=random,
            method=method,
            reml=reml,
            missing=missing,
            networks=networks,
            training=training,
            seed=seed,
        )
        self.order = order

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: A frame with the columns that the formula names.
            y: The class of each row. None may be missing.
            sample_weight: How many times each row occurred. These are frequency weights.

        Returns:
            This estimator, with its `results_` and `classes_`.

        Example:
            >>> import ngmm.sklearn
            >>> women = ngmm.datasets.load("contraception")
            >>> model = ngmm.sklearn.NGMMClassifier("urban + (1 | district)")
            >>> model.fit(women, women["use"]).classes_.tolist()
            ['N', 'Y']
        """
        family = as_family("binomial" if self.family is None else self.family)
        _check_shape(y, len(as_table(_named(X))))
        values = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
        if (absent := pd.isna(values)).any():
            raise DataError(
                f"y has no class in row {absent.argmax()}. Drop such rows from X and y."
            )
        self.classes_, codes = np.unique(np.asarray(y), return_inverse=True)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if family.support == "ordinal":
            ranked = self._ranked(y)
            levels = pd.Index(self.classes_[ranked])
            levels = levels if levels.dtype.kind in "biuf" else levels.map(str)
            self._ranks = ranked.argsort()
            response = pd.Categorical.from_codes(self._ranks[codes], levels, ordered=True)
            return self._fit(X, response, family, weights)
        if family.support != "binomial" or len(self.classes_) != 2:
            raise DataError(
                f"NGMMClassifier takes two classes and the binomial family, not "
                f"{len(self.classes_)} and the {family.name}. For ordered classes, pass "
                "family='ordinal'."
            )
        return self._fit(X, codes, family, weights)

    def _ranked(self, y: Any) -> np.ndarray:
        """The places in `classes_` of the lowest class, the next, and so on."""
        classes, order = pd.Index(self.classes_).tolist(), self.order
        is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        if order is None and is_categorical and y.dtype.ordered:
            order = y.dtype.categories
        if order is None:
            if not all(isinstance(label, Real | pd.Interval) for label in classes):
                raise DataError(
                    f"y has the labels {labels.show(classes)}, in no stated order. Give one, as in "
                    "NGMMClassifier(..., order=['low', 'middle', 'high'])."
                )
            return np.arange(len(classes))
        order = list(order)
        if len(set(order)) < len(order):
            raise ValueError(f"order= names a class twice: {order!r}. Give each once.")
        if not set(classes) <= set(order) and set(classes) <= set(range(len(order))):
            # cross_val_predict has replaced each label by its place among the sorted labels.
            codes = [sorted(order).index(label) for label in order]
            if codes != sorted(codes):
                warn(
                    f"y holds numbers, and order= other labels. They are read as cross_val_predict "
                    f"codes them, {dict(zip(order, codes, strict=True))}. If they are ranks, "
                    "leave out order=.",
                    DataWarning,
                )
            order = codes
        if unknown := [label for label in classes if label not in order]:
            raise DataError(f"y has the class {labels.show(unknown)}. Add it to order=.")
        return np.argsort([order.index(label) for label in classes])

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Args:
            X: A frame with the columns that the formula names.

        Returns:
            An array with a row for each row, and a column for each of `classes_`.

        Example:
            >>> import ngmm.sklearn
            >>> women = ngmm.datasets.load("contraception")
            >>> model = ngmm.sklearn.NGMMClassifier("urban + (1 | district)")
            >>> model.fit(women, women["use"]).predict_proba(women[:1]).round(1).tolist()
            [[0.7, 0.3]]
        """
        mean = self._mean(X)
        return np.column_stack([1 - mean, mean]) if mean.ndim == 1 else mean[:, self._ranks]

    def predict(self, X: Any) -> np.ndarray:
        """Predict the likeliest class.

        Args:
            X: A frame with the columns that the formula names. A missing input is an error, unless
                it is a network's and `missing="learn"`.

        Returns:
            An array with one of `classes_` for each row.

        Example:
            >>> import ngmm.sklearn
            >>> women = ngmm.datasets.load("contraception")
            >>> model = ngmm.sklearn.NGMMClassifier("urban + (1 | district)")
            >>> model.fit(women, women["use"]).predict(women[:1]).tolist()
            ['N']
        """
        if np.isnan(chances := self.predict_proba(X)).any():
            row = int(np.isnan(chances).any(axis=1).argmax())
            raise DataError(
                f"Row {row} of X has a missing input. Impute it, or use missing='learn'."
            )
        return self.classes_[chances.argmax(axis=1)]


def _check_shape(y: Any, rows: int) -> None:
    if np.ndim(y) != 1 or len(y) != rows:
        raise DataError(f"y has the shape {np.shape(y)}, but X has {rows:,} rows.")


def _named(X: Any) -> Any:
    if isinstance(X, np.ndarray) or hasattr(X, "toarray"):
        raise DataError(
            "X must be a frame, since the formula names its columns. In a pipeline, call "
            "set_output(transform='pandas')."
        )
    return X
