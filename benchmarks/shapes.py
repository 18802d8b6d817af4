"""The true surfaces of the small-data benchmark, each with the smooths that mgcv is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Surface:
    """`f` takes the inputs, one array each. They are standard normal, or uniform on (-2, 2)."""

    inputs: int
    f: Callable[..., np.ndarray]
    smooths: str
    normal: bool = False

    def draw(self, rows: int, rng: np.random.Generator) -> np.ndarray:
        size = (rows, self.inputs)
        return rng.normal(size=size) if self.normal else rng.uniform(-2, 2, size)


def _additive(first: int, last: int) -> str:
    return " + ".join(f"s(x{number})" for number in range(first, last + 1))


def _paper(a, b, *_):
    return np.sin(a + b) + a * b


def _bumps(a, b):
    peak = np.exp(-((a - 0.8) ** 2 + (b - 0.6) ** 2) / 0.4)
    return 2.5 * peak - 1.5 * np.exp(-((a + 0.9) ** 2 + (b + 0.7) ** 2) / 0.8)


def _curves(a, b, c, d, *_):
    return np.sin(1.5 * a) + 0.4 * b**2 - np.tanh(2 * c) + 0.3 * d - 0.5


def _friedman(*inputs):
    a, b, c, d, e = ((x + 2) / 4 for x in inputs[:5])
    return (10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e - 14) / 5


def _franke(a, b):
    a, b = 2.25 * (a + 2), 2.25 * (b + 2)
    hills = 0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
    hills += 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
    hills += 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
    return 3 * (hills - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)) - 1


def _gu_wahba(*inputs):
    a, b, c = ((x + 2) / 4 for x in inputs[:3])
    humps = 0.2 * c**11 * (10 * (1 - c)) ** 6 + 10 * (10 * c) ** 3 * (1 - c) ** 10
    return (2 * np.sin(np.pi * a) + np.exp(2 * b) + humps - 8) / 3


def _two_pairs(a, b, c, d, *_):
    return np.tanh(a * b) + 1.5 * np.exp(-(c**2 + d**2) / 1.5) - 0.5


CURVE, PAIR = "s(x1, k = 20)", "s(x1, x2, k = 60)"
SURFACES = {
    "paper": Surface(2, _paper, PAIR, normal=True),
    "wave": Surface(1, lambda a: np.sin(3 * a) + 0.3 * a, CURVE),
    "spike": Surface(1, lambda a: 0.4 * a + 2 * np.exp(-8 * (a - 0.3) ** 2), CURVE),
    "step": Surface(1, lambda a: 1.5 * (a > 0.4) - 0.5, CURVE),
    "bumps": Surface(2, _bumps, PAIR),
    "ripple": Surface(2, lambda a, b: 1.2 * np.sin(1.5 * a) * np.cos(1.5 * b), PAIR),
    "kinks": Surface(2, lambda a, b: np.abs(a) - np.maximum(b - 0.5, 0) - 0.5, _additive(1, 2)),
    "ridge": Surface(
        3, lambda a, b, c: 1.5 * np.tanh(a + b - c), "s(x1, x2, x3, k = 80)", normal=True
    ),
    "linear": Surface(3, lambda a, b, c: 0.6 * a - 0.4 * b + 0.2 * c, _additive(1, 3), normal=True),
    "additive": Surface(4, _curves, _additive(1, 4)),
    "additive-sparse": Surface(10, _curves, _additive(1, 10)),
    "paper-sparse": Surface(6, _paper, f"{PAIR} + {_additive(3, 6)}"),
    "friedman-sparse": Surface(10, _friedman, f"{_additive(1, 10)} + ti(x1, x2)"),
    "franke": Surface(2, _franke, PAIR),
    "cone": Surface(2, lambda a, b: 1.5 - np.hypot(a, b), PAIR, normal=True),
    "gu-wahba": Surface(4, _gu_wahba, "s(x1) + s(x2) + s(x3, k = 20) + s(x4)"),
    "two-pairs": Surface(5, _two_pairs, "te(x1, x2) + te(x3, x4) + s(x5)"),
    "chirp": Surface(1, lambda a: np.sin(0.6 * (a + 2) ** 2), CURVE),
    "ring": Surface(2, lambda a, b: np.cos(2 * np.hypot(a, b)), PAIR),
    "checks": Surface(2, lambda a, b: np.tanh(3 * a) * np.tanh(3 * b), PAIR),
    "triple": Surface(
        3, lambda a, b, c: 0.4 * a * b * c + 0.5 * np.cos(a), "te(x1, x2, x3, k = 4)"
    ),
    "maximum-sparse": Surface(
        4, lambda a, b, *_: np.maximum(a, b) - 0.7, f"s(x1, x2) + {_additive(3, 4)}"
    ),
    "linear-sparse": Surface(8, lambda a, b, *_: 0.5 * a - 0.3 * b, _additive(1, 8), normal=True),
}
