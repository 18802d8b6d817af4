"""Classical mixed models by each package, timed from the frame to the standard errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import ngmm
from benchmarks.harness import timed
from benchmarks.peers import r


@dataclass(frozen=True)
class Case:
    family: str
    slope: bool = False  # on x0, correlated with the intercept
    crossed: bool = False
    method: str = "auto"  # ngmm's

    def formula(self, data: pd.DataFrame) -> str:
        bars = ("(1 + x0 | g)" if self.slope else "(1 | g)") + " + (1 | h)" * self.crossed
        return f"y ~ {' + '.join(covariates(data))} + {bars}"


def covariates(data: pd.DataFrame) -> list[str]:
    return [name for name in data if name.startswith("x")]


def _ngmm(case: Case, data: pd.DataFrame):
    fit = ngmm.glmm(case.formula(data), data, case.family, method=case.method, progress=False)
    return fit.params, fit.bse


def _glmm(case: Case, data: pd.DataFrame):
    import glmm

    options = {"anova_test": "Wald"}
    if case.family == "gaussian":
        options |= {"satterthwaite": False, "reml": False}
    fit = glmm.fit(data, case.formula(data), case.family, **options)
    return fit.beta, fit.se


def gpboost_model(data: pd.DataFrame, groups: list[str], family: str):
    """Fitted, with a random intercept for each of the groups."""
    import gpboost

    likelihood = {"binomial": "bernoulli_logit"}.get(family, family)
    model = gpboost.GPModel(group_data=data[groups], likelihood=likelihood)
    model.fit(y=data.y, X=np.column_stack([np.ones(len(data)), data[covariates(data)]]))
    return model


def _gpboost(case: Case, data: pd.DataFrame):
    model = gpboost_model(data, ["g", "h"][: 1 + case.crossed], case.family)
    return np.ravel(model.get_coef(std_err=False)), ()  # it is timed without standard errors


def _statsmodels(case: Case, data: pd.DataFrame):
    from statsmodels.regression.mixed_linear_model import MixedLM

    fixed = f"y ~ {' + '.join(covariates(data))}"
    fit = MixedLM.from_formula(fixed, data, groups="g", re_formula="~ x0").fit(reml=False)
    return fit.fe_params, fit.bse_fe


FITTERS = {"ngmm": _ngmm, "glmm": _glmm, "gpboost": _gpboost, "statsmodels": _statsmodels}


def serves(package: str, case: Case) -> bool:
    """GPBoost has no correlated slopes, and statsmodels maximises only Gaussian likelihoods."""
    return {"gpboost": not case.slope, "statsmodels": case.family == "gaussian"}.get(package, True)


def fit(package: str, case: Case, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, their standard errors, and the seconds taken."""
    if package == "glmmTMB":
        found = r.call("glmmTMB", data, case.formula(data), case.family)
        return np.array(found["params"]), np.array(found["bse"]), found["seconds"]
    (params, errors), seconds = timed(FITTERS[package], case, data)
    return np.asarray(params), np.asarray(errors), seconds
