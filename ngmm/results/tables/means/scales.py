"""The scale on which a table of means is shown."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.families.links import LINKS, Link
from ngmm.results.record.fit import Fit
from ngmm.results.tables.means.transforms import Inverse, response_inverse


@dataclass(frozen=True, repr=False)
class ResponseScale(Link):
    """The inverse link, followed by the inverse of any transform of the response."""

    link: Link
    inverse: Inverse = Inverse()
    name = "response"

    def mean(self, eta: Tensor) -> Tensor:
        # The square of a negative root would turn an interval back on itself.
        return self.inverse(self.link.mean(eta.clamp(min=0) if self.link.name == "sqrt" else eta))

    @property
    def ratios(self) -> "ResponseScale | None":
        """The scale on which differences of the linear predictor are ratios, if there is one."""
        if not self.inverse.steps:
            return ResponseScale(LINKS["log"]) if self.link.name in ("log", "logit") else None
        if self.link.name != "identity" or (unit := self.inverse.log_unit) is None:
            return None
        return ResponseScale(self.link, Inverse((lambda x: (unit * x).exp(),)))

    def back_transformed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a table of the linear predictor on this scale, with errors by the delta method."""
        eta = torch.tensor(frame[["estimate", "lower", "upper"]].to_numpy())
        slope = self.slope(eta[:, 0]).numpy()
        estimate, first, second = self.mean(eta).numpy().T
        lower, upper = np.where(slope < 0, [second, first], [first, second])
        # An interval that reaches a pole, as that of 1 / eta can, has no end on that side.
        is_known = frame["lower"].notna().to_numpy() & ~np.isnan(estimate)
        lower = np.where(is_known & ~(lower <= estimate), -np.inf, lower)
        upper = np.where(is_known & ~(upper >= estimate), np.inf, upper)
        se = frame["se"] * np.abs(slope)
        return frame.assign(estimate=estimate, se=se, lower=lower, upper=upper)


def chosen_scale(fit: Fit, scale: str) -> ResponseScale | None:
    """Return what a user's `scale=` asks to undo: nothing, for the scale of the link."""
    if scale not in ("link", "response"):
        raise ValueError(f"scale must be 'link' or 'response', not {scale!r}.")
    if scale == "link":
        return None
    if fit.part != MAIN:
        return ResponseScale(LINKS[{ZERO: "logit", DISPERSION: "log"}[fit.part]])
    if fit.model.layout.categories:
        raise ValueError(
            "An ordinal response has no mean. Use scale='link', or effect(which='probabilities')."
        )
    return ResponseScale(fit.family.link, response_inverse(fit))


def scale_notes(fit: Fit, scale: ResponseScale | None) -> list[str]:
    """Return notes on what the response scale means for this fit."""
    notes = []
    if scale is not None and scale.inverse.steps:
        kind = "geometric means" if scale.ratios else "not means of the response itself"
        notes.append(f"The means of {fit.encoder.response} are transformed back: they are {kind}.")
    if fit.part == MAIN and fit.family.normal_scale == "log":
        notes.append("On the response scale, a lognormal's are geometric means.")
    return notes
