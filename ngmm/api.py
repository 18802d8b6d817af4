"""`glmm` and `NGMM`: where the formula, the likelihood and the results are wired together."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from ngmm.cluster import is_dask
from ngmm.devices import methods_on_cpu
from ngmm.errors import DataError
from ngmm.families import Gaussian
from ngmm.families.lookup import as_family
from ngmm.families.parts import check_parts
from ngmm.fitting.estimate import Estimate, Settings
from ngmm.fitting.fit import fit
from ngmm.fitting.large import enlarged
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource, Source
from ngmm.fitting.training import Training
from ngmm.formula import learn
from ngmm.formula.encodings.relatives import learned_factors
from ngmm.formula.language.parts import given_parts
from ngmm.likelihood.methods import Method
from ngmm.priors.related import Related
from ngmm.results import NGMMResults

_GAUSSIAN = Gaussian()
_FOREIGN = {
    "weights": "var_weights= for precision weights or trials, or freq_weights= for repeated rows",
    "REML": "reml=",
    "nAGQ": "method=ngmm.Quadrature(nodes=...); the default integral is already exact",
    "ziformula": "zero_inflation=, or hurdle=",
    "dispformula": "dispersion=",
    "correlation": "residual=, as in residual='ar1(time | subject)'",
    "groups": "a random term in the formula, as in 'y ~ x + (1 | g)'",
    "re_formula": "a random term in the formula, as in 'y ~ x + (x | g)'",
}


@methods_on_cpu
class NGMM:
    """A model and its data, ready to fit, for those who prefer statsmodels' two steps.

    `NGMM(...).fit()` gives the same results as `ngmm.glmm(...)`.

    Args:
        formula, data, family: The model, the table and the response's distribution, as in
            `ngmm.glmm`.
        zero_inflation, hurdle, dispersion: The further formulas, as in `ngmm.glmm`.
        residual, random: The structure of the residuals and of the random effects, as in
            `ngmm.glmm`.
        offset, exposure, freq_weights, var_weights: Columns' names or arrays, as in `ngmm.glmm`.
        missing, networks, client: As in `ngmm.glmm`.
        **others: Nothing more is accepted.

    Attributes:
        formula: The formula, as it was given.
        family: The family, as a `Family`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> model = ngmm.NGMM("Reaction ~ Days + (1 | Subject)", sleep)
        >>> model.fit().params.round(1).tolist()
        [251.4, 10.5]
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Any = _GAUSSIAN,
        *,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        dispersion: str | None = None,
        residual: str | None = None,
        random: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
        networks: Mapping[str, torch.nn.Module] | None = None,
        client: Any = None,
        **others: Any,
    ) -> None:
        _refuse(others)
        self.formula, self.family, self._networks = formula, as_family(family), networks
        given = {
            "zero_inflation": zero_inflation,
            "hurdle": hurdle,
            "dispersion": dispersion,
            "residual": residual,
        }
        parts = given_parts(given)
        check_parts(self.family, parts)
        sides = {
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
            "var_weights": var_weights,
        }
        self._origin = None if is_dask(data) else (data, sides)
        self._source: Source
        self._results: Callable[[Estimate], NGMMResults]
        if is_dask(data):
            if any(isinstance(x, Related) for x in dict(random or {}).values()):
                raise DataError(
                    "random= ties the groups together, so Dask cannot share them out. Call "
                    ".compute() on the frame, and fit it in this process."
                )
            if learned_factors(random):
                raise DataError(
                    "random='learned' needs every group's rows in one process. On Dask, put "
                    "mean(x | g) in the formula; or call .compute() on the frame."
                )
            from ngmm.cluster.results import ClusterResults
            from ngmm.cluster.source import distribute

            source = distribute(formula, data, self.family.support, sides, parts, missing, client)
            self._source, self._results = source, partial(ClusterResults.of, source=source)
        elif client is not None:
            raise DataError(
                f"client= is for a Dask frame, not a {type(data).__name__}. Leave it out, or read "
                "the data with dask.dataframe."
            )
        else:
            encoder, design, table = learn(
                formula, data, self.family.support, missing=missing, random=random, **sides, **parts
            )
            self._source = LocalSource(encoder.layout, design)
            self._results = partial(NGMMResults, encoder=encoder, table=table, design=design)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, family: Any = _GAUSSIAN, **options: Any
    ) -> "NGMM":
        """Make a model, under statsmodels' name for doing so. It is the same as `NGMM(...)`.

        Args:
            formula, data, family: As in `ngmm.glmm`.
            **options: Any other arguments of `NGMM`.

        Returns:
            An `NGMM`, which is not yet fitted.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> ngmm.NGMM.from_formula("Reaction ~ Days + (1 | Subject)", sleep).fit().nobs
            180
        """
        return cls(formula, data, family, **options)

    def fit(
        self,
        method: Method = "auto",
        reml: bool = False,
        *,
        networks: Mapping[str, torch.nn.Module] | None = None,
        training: Training | None = None,
        seed: int = 0,
        progress: bool | str = "auto",
        cov_type: str = "model",
        **others: Any,
    ) -> NGMMResults:
        """Fit the model. It can be fitted again with other settings.

        Args:
            method, reml, cov_type: The integrator, the kind of likelihood and the kind of standard
                errors, as in `ngmm.glmm`.
            networks: Your own modules, in place of any that the model was given.
            training, seed, progress: As in `ngmm.glmm`.
            **others: Nothing more is accepted.

        Returns:
            The fitted model, an `NGMMResults`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.NGMM("Reaction ~ Days + (1 | Subject)", sleep).fit(reml=True)
            >>> round(fit.llf, 1)
            -893.2
        """
        _refuse(others)
        networks = networks or self._networks
        settings = Settings.checked(method, reml, training, seed, networks, cov_type)
        with Progress(progress) as bar:
            estimate = enlarged(self._source, fit(self._source, self.family, settings, bar), bar)
        return self._results(estimate)._announced(self._origin)


def glmm(
    formula: str,
    data: Any,
    family: Any = _GAUSSIAN,
    *,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    residual: str | None = None,
    random: Mapping[str, Any] | None = None,
    method: Method = "auto",
    reml: bool = False,
    cov_type: str = "model",
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
    networks: Mapping[str, torch.nn.Module] | None = None,
    training: Training | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
    client: Any = None,
    **others: Any,
) -> NGMMResults:
    """Fit a generalized mixed model, whose terms may be linear or neural networks.

    Args:
        formula: The model, as in lme4: `"y ~ t + nn(x1, x2) + (1 | group)"`. `nn(...)` is a
            function that is learnt from the data. `ar1(t | g)`, `ou(t | g)` and `matern(x, y)` are
            processes in time or space, and `mean(x | g)` is the mean of `x` in each group. A
            formula is code, so fit none from a source that you do not trust.
        data: A pandas or polars frame, an Arrow table, a mapping of columns, or a Dask frame.
        family: The response's distribution, as an instance such as `ngmm.Poisson()`, a name such as
            `"poisson"`, or a statsmodels family. By default it is Gaussian.
        zero_inflation: A one-sided formula, such as `"~ x"`, for the logit of the chance of an
            extra zero. Like the next two, it takes networks and random terms.
        hurdle: A one-sided formula for the logit of the chance of any zero. A family that has zeros
            of its own is then truncated. It cannot be combined with `zero_inflation`.
        dispersion: A one-sided formula for the log of the dispersion. By default, all rows share
            one value.
        residual: The correlation of the residuals within groups, for a Gaussian or lognormal model,
            as in `"us(visit | patient)"`. The structures are `us` (unstructured), `ar1`
            (autoregressive), `cs` (compound symmetry), `toep` (Toeplitz) and `ou` (continuous
            time). `ar1h`, `csh` and `toeph` give each visit its own variance. By default, the
            residuals are independent.
        random: A dict that says, by grouping factor, what the effects are drawn from. `"normal"` is
            the default. `"learned"` learns their density, and how their mean depends on the group's
            inputs. A `Pedigree`, a `Known` covariance or `Neighbours` relates the groups to one
            another.
        method: How to integrate over the random effects. `"auto"` chooses an exact method wherever
            one is feasible. The others are `"ode"`, `"quadrature"`, `"ep"` (expectation
            propagation) and `"laplace"`, or an `ODE` or `Quadrature` with your own settings.
        reml: Whether to use restricted maximum likelihood, which needs a Gaussian model without
            networks. Tests then have Satterthwaite's degrees of freedom.
        cov_type: The covariance behind every test and interval. `"model"` is the likelihood's.
            `"cluster"` is robust to a wrong model of the variance within the outermost groups.
            `"kenward-roger"` is a small-sample correction, and needs `reml=True`.
        offset: Values that are added to the linear predictor. Like the next three, it is a column's
            name or an array.
        exposure: Positive values, such as times at risk, whose logarithm is added to the linear
            predictor.
        freq_weights: How many times each row occurred in its group.
        var_weights: For a continuous response, precision weights, which divide the dispersion. For
            a binomial proportion, the number of trials. For counts and ordered categories, a
            multiplier of the row's log density.
        missing: What to do with rows that have missing values. `"drop"` leaves them out, `"raise"`
            is an error, and `"learn"` keeps those that lack only a network's inputs.
        networks: Your own torch modules, by the names that `nn(..., net="name")` uses.
        training: A `Training`, which says how networks are trained. By default, every setting is
            chosen from the data.
        seed: The same seed gives the same fit.
        progress: Whether to show a progress bar. `"auto"` shows one on a terminal or in a notebook,
            once the fit proves slow.
        client: The `dask.distributed.Client` that holds a Dask frame.
        **others: Nothing more is accepted. Another package's argument, such as `weights`, raises an
            error that names the one to use here.

    Returns:
        The fitted model, an `NGMMResults`.

    Example:
        >>> import ngmm
        >>> seizures = ngmm.datasets.load("epilepsy")
        >>> fit = ngmm.glmm("y ~ lbase + trt + (1 | subject)", seizures, "negative_binomial")
        >>> fit.params.round(1).to_dict()
        {'Intercept': 1.8, 'lbase': 1.0, 'trt[T.progabide]': -0.3}
    """
    model = NGMM(
        formula,
        data,
        family,
        zero_inflation=zero_inflation,
        hurdle=hurdle,
        dispersion=dispersion,
        residual=residual,
        random=random,
        offset=offset,
        exposure=exposure,
        freq_weights=freq_weights,
        var_weights=var_weights,
        missing=missing,
        networks=networks,
        client=client,
        **others,
    )
    return model.fit(
        method, reml, training=training, seed=seed, progress=progress, cov_type=cov_type
    )


def _refuse(others: Mapping[str, Any]) -> None:
    """Keywords of other packages get ours in the error."""
    for name in others:
        near = difflib.get_close_matches(name, inspect.signature(glmm).parameters, n=1)
        ours = _FOREIGN.get(name, f"{near[0]}=" if near and near[0] != name else None)
        raise TypeError(f"There is no argument {name}= here." + (f" Use {ours}." if ours else ""))
