"""Pairs of positions that show the same feature in two images."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Matches:
    """Positions are (row, column) of zero-based pixel centres, one pair a row.

    sigma : standard deviation of the displacement along each axis [pixel]
    correlation : normalised correlation of the two windows [1]; NaN for matches of descriptors
    """

    reference: np.ndarray
    moving: np.ndarray
    sigma: np.ndarray
    correlation: np.ndarray

    @classmethod
    def none(cls) -> "Matches":
        return cls(np.empty((0, 2)), np.empty((0, 2)), np.empty(0), np.empty(0))

    @property
    def shift(self) -> np.ndarray:
        """How far each feature of the moving image lies from its place in the reference [pixel]."""
        return self.moving - self.reference

    def enlarged(self, factor: int) -> "Matches":
        """The same matches on a grid whose pixels are `factor` times smaller."""
        reference, moving = ((position + 0.5) * factor - 0.5 for position in (self.reference, self.moving))
        return Matches(reference, moving, self.sigma * factor, self.correlation)

    def __len__(self) -> int:
        return len(self.sigma)

    def __getitem__(self, keep: np.ndarray | slice) -> "Matches":
        return Matches(self.reference[keep], self.moving[keep], self.sigma[keep], self.correlation[keep])
