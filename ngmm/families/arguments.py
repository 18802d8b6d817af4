"""What a density is evaluated at, and its derivatives there."""

from dataclasses import dataclass

from torch import Tensor

MAIN, ZERO, DISPERSION = "main", "zero", "dispersion"


class Arguments(dict[str, Tensor]):
    """A density's predictors by name, as tensors that broadcast with one another.

    The main predictor and the dispersion are always there. The dispersion is held as it is, but
    its predictor, in which derivatives are taken, is its logarithm.
    """

    @property
    def eta(self) -> Tensor:
        return self[MAIN]

    @property
    def dispersion(self) -> Tensor:
        return self[DISPERSION]

    @classmethod
    def of(cls, predictors: dict[str, Tensor], dispersion: Tensor) -> "Arguments":
        """`dispersion` serves unless one of the predictors is its logarithm."""
        found = cls(predictors)
        found[DISPERSION] = found[DISPERSION].exp() if DISPERSION in found else dispersion
        return found

    def replace(self, **changed: Tensor) -> "Arguments":
        return Arguments(self, **changed)


@dataclass(frozen=True)
class Expansion:
    """A function of some predictors to second order. A derivative that is left out is zero."""

    value: Tensor
    slopes: dict[str, Tensor]
    curvatures: dict[tuple[str, str], Tensor]  # minus the second derivatives; each pair once

    def curvature(self, first: str, second: str) -> Tensor | None:
        return self.curvatures.get((first, second), self.curvatures.get((second, first)))

    def __mul__(self, factor: Tensor) -> "Expansion":
        return Expansion(
            self.value * factor,
            {name: x * factor for name, x in self.slopes.items()},
            {pair: x * factor for pair, x in self.curvatures.items()},
        )

    def __add__(self, other: "Expansion") -> "Expansion":
        slopes, curvatures = dict(self.slopes), dict(self.curvatures)
        for name, x in other.slopes.items():
            slopes[name] = slopes[name] + x if name in slopes else x
        for (a, b), x in other.curvatures.items():
            pair = (b, a) if (b, a) in curvatures else (a, b)
            curvatures[pair] = curvatures[pair] + x if pair in curvatures else x
        return Expansion(self.value + other.value, slopes, curvatures)
