"""Well-conditioned coordinates for the linear terms, from one pass over the rows."""

from dataclasses import dataclass

import numpy as np
import torch

from ngmm.families.arguments import MAIN
from ngmm.formula.design import Design, PartColumns

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Roots:
    """Triangular factors R, with R'R the cross-products of some columns under the rows' mass."""

    fixed: np.ndarray  # of the linear columns, a constant, the offset and y
    random: tuple[np.ndarray | None, ...]  # of each linear random term's columns
    parts: dict[str, np.ndarray]  # as `fixed`, for each further formula

    @classmethod
    def of(cls, design: Design) -> "Roots":
        root = np.sqrt(design.weight * design.count)
        random = (_root([z], root) if isinstance(z, np.ndarray) else None for z in design.random)

        def of_part(part: PartColumns) -> np.ndarray:
            others = np.column_stack([np.ones(len(design)), part.offset, design.y])
            return _root([part.fixed, others], root)

        parts = {name: of_part(part) for name, part in design.parts.items()}
        return cls(of_part(design.part(MAIN)), tuple(random), parts)

    def __add__(self, other: "Roots") -> "Roots":
        pairs = zip(self.random, other.random, strict=True)
        random = (None if a is None or b is None else _stack([a, b]) for a, b in pairs)
        parts = {name: _stack([x, other.parts[name]]) for name, x in self.parts.items()}
        return Roots(_stack([self.fixed, other.fixed]), tuple(random), parts)


def whitening(root: np.ndarray, mass: float, has_intercept: bool) -> np.ndarray:
    """W, such that the columns of X W are uncorrelated with mean square 1.

    A column that earlier ones span is dropped. It is judged by its spread about its mean, so that a
    year or a timestamp is not taken for the intercept.
    """
    columns = root.shape[1]
    sizes = np.linalg.norm(root, axis=0)
    spreads = np.linalg.norm(root[1:], axis=0) if has_intercept else sizes
    least = np.maximum(1e-7 * spreads, 1e-13 * sizes)
    kept = list(range(columns))
    if (np.abs(np.diag(root)) <= least).any():
        kept, rest = [], root.copy()
        for column in range(columns):
            if (size := np.linalg.norm(rest[:, column])) > least[column]:
                kept.append(column)
                direction = rest[:, column] / size
                rest[:, column:] -= np.outer(direction, direction @ rest[:, column:])
    square = torch.from_numpy(_stack([root[:, kept]]))
    square = square * square.diagonal().sign()[:, None] / mass**0.5
    found = np.zeros((columns, len(kept)))
    identity = torch.eye(len(kept), dtype=torch.float64)
    found[kept] = torch.linalg.solve_triangular(square, identity, upper=True, left=False).numpy()
    return found


def spans_constant(columns: np.ndarray) -> bool:
    """Whether some combination of the columns is 1 in every row."""
    scaled, ones = columns / np.abs(columns).max(axis=0, initial=1e-300), np.ones(len(columns))
    return bool(np.abs(scaled @ np.linalg.lstsq(scaled, ones, rcond=None)[0] - 1).max() < 1e-6)


def _root(parts: list[np.ndarray], scale: np.ndarray) -> np.ndarray:
    """QR rather than cross-products, which would square the condition number."""
    width = sum(part.shape[1] for part in parts)
    step, found = max(_ROWS_AT_ONCE, 8 * width), [np.zeros((0, width))]
    for rows in (slice(start, start + step) for start in range(0, len(scale), step)):
        chunk = np.concatenate([part[rows].T for part in parts]) * scale[rows]
        found.append(_triangle(chunk.T))
    return _stack(found)


def _stack(roots: list[np.ndarray]) -> np.ndarray:
    width = roots[0].shape[1]
    return _triangle(np.concatenate([*roots, np.zeros((width, width))]))


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return torch.linalg.qr(torch.from_numpy(matrix), mode="r").R.numpy()
