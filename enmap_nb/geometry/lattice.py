"""Smooth fields on a pixel grid: computed at a few nodes, and interpolated to every pixel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


def sample(grid: np.ndarray, row: ArrayLike, column: ArrayLike) -> np.ndarray:
    """Bilinear interpolation at zero-based positions; the edges continue outward, and NaN gives NaN."""
    top, bottom, down = _neighbours(np.asarray(row, float), grid.shape[0])
    left, right, across = _neighbours(np.asarray(column, float), grid.shape[1])
    upper = grid[top, left] * (1 - across) + grid[top, right] * across
    lower = grid[bottom, left] * (1 - across) + grid[bottom, right] * across
    return upper * (1 - down) + lower * down


def _neighbours(position: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    position = np.clip(position, 0, size - 1)
    before = np.nan_to_num(position).astype(np.intp)
    return before, np.minimum(before + 1, size - 1), position - before


@dataclass(frozen=True)
class Lattice:
    """Every `steps`-th row and column of a grid of `shape`, and the last ones."""

    shape: tuple[int, int]
    steps: tuple[int, int]

    def nodes(self, axis: int) -> np.ndarray:
        """Indices of the nodes along an axis."""
        return np.append(np.arange(0, self.shape[axis] - 1, self.steps[axis]), self.shape[axis] - 1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From (..., node rows, node columns) to (..., rows, columns), bilinearly, in the same type."""
        for axis in (1, 0):
            nodes = self.nodes(axis)
            if len(nodes) == self.shape[axis]:
                continue
            position = np.interp(np.arange(self.shape[axis]), nodes, np.arange(len(nodes)))
            before = np.minimum(position.astype(int), len(nodes) - 2)
            weight = (position - before).astype(values.dtype)
            change = np.diff(values, axis=axis - 2).take(before, axis=axis - 2)
            change *= weight if axis else weight[:, None]
            change += values.take(before, axis=axis - 2)
            values = change
        return values
