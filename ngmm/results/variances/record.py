"""One variance parameter, as every table of them takes it."""

from dataclasses import dataclass

from ngmm.fitting.uncertainty.profile import Quantity
from ngmm.results.record.names import in_part

RESIDUAL = "Residual"  # stands in the place of a grouping factor


@dataclass(frozen=True)
class VarianceParameter:
    """A standard deviation, a correlation, or anything else that describes a random term."""

    part: str
    group: str  # a grouping factor, a process, or the residual
    kind: str  # such as "sd", "corr" or "range"
    effects: tuple[str, ...]  # none, where it describes the whole group
    estimate: float  # exactly 0 on that boundary, and NaN for a correlation with such an effect
    quantity: Quantity | None  # as a function of the parameters, with its range; None if unknown

    @property
    def term(self) -> str:
        """Its name within its group, as in "sd(Days)"."""
        return f"{self.kind}({', '.join(self.effects)})" if self.effects else self.kind

    @property
    def label(self) -> str:
        """Its name among all of a fit's, as in "sd(Days | Subject)"."""
        inside = f"{', '.join(self.effects)} | {self.group}" if self.effects else self.group
        return in_part(self.term if self.is_residual else f"{self.kind}({inside})", self.part)

    @property
    def is_residual(self) -> bool:
        return (self.group, self.effects) == (RESIDUAL, ("residual",))
