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
    """A model and its data, ready to fit. The arguments are those of `glmm`."""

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
        """The statsmodels spelling of `NGMM(...)`."""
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
    """Fit a generalized mixed model whose terms may be networks.

    Args:
        formula: as in lme4, with `nn(...)` terms: `"y ~ t + nn(x1, x2) + (1 | group)"`.
        data: a pandas or polars frame, an Arrow table, a mapping of columns, or a Dask frame.
        family: an `ngmm.families` instance, a statsmodels family, or a name such as `"poisson"`.
        zero_inflation: a one-sided formula for the logit of the chance of an extra zero.
        hurdle: one for the logit of P(y = 0). A family with zeros of its own is then truncated.
        dispersion: one for the log of the dispersion. These three take all that `formula` does.
        residual: correlated noise for a Gaussian or lognormal model, as in `"us(visit | patient)"`.
            It takes `us`, `ar1`, `ar1h`, `cs`, `csh`, `toep`, `toeph` and `ou`.
        random: what some grouping factors' effects are drawn from, by name: `"normal"`,
            `"learned"`, a `Pedigree`, a `Known` covariance or `Neighbours`.
        method: `"auto"`, `"ode"`, `"quadrature"`, `"ep"`, `"laplace"`, `ODE(...)` or
            `Quadrature(...)`.
        reml: restricted maximum likelihood, for Gaussian models without networks.
        cov_type: `"model"`; `"cluster"`, robust within the outermost groups; or, with `reml`,
            `"kenward-roger"`. Every test and interval uses it.
        offset, exposure: added to the linear predictor, the exposure as its logarithm.
        freq_weights: how many times each row occurred.
        var_weights: precision weights, or a binomial's trials. These four take a column's name or
            an array.
        missing: `"drop"` rows with missing values, `"raise"`, or `"learn"` to keep those that lack
            only a network's inputs.
        networks: your own modules, by the names that `nn(..., net="name")` uses.
        training: how networks are trained.
        seed: the same seed gives the same fit.
        progress: `"auto"` shows a bar on a terminal or in a notebook once a fit is slow.
        client: the `dask.distributed.Client` that holds a Dask frame.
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
