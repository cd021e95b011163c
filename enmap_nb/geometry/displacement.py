"""Small, smooth displacements in the image: keystone, and the correction of a model by tie points."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.sensor import SensorModel

# Pixel coordinates are divided by this, which keeps the cubic's coefficients of one size.
SCALE = 1000.0
TERMS = 6


def terms(line: ArrayLike, column: ArrayLike) -> np.ndarray:
    """(..., 6): a cubic across track, whose offset and slope change linearly along track."""
    u, v = np.broadcast_arrays(np.asarray(line) / SCALE, np.asarray(column) / SCALE)
    return np.stack([np.ones(v.shape), v, v * v, v * v * v, u, u * v], axis=-1)


@dataclass(frozen=True, eq=False)
class Displaced(SensorModel):
    """A model whose lines and columns are moved by `coefficients`, (2, 6), of `terms` [pixel]."""

    model: SensorModel
    coefficients: np.ndarray

    def to_image(self, lon: ArrayLike, lat: ArrayLike, height: ArrayLike) -> Pair:
        line, column = self.model.to_image(lon, lat, height)
        down, across = self._shift(line, column)
        return line + down, column + across

    def to_ground(self, line: ArrayLike, column: ArrayLike, height: ArrayLike) -> Pair:
        line, column = np.asarray(line), np.asarray(column)
        down = across = np.zeros(())
        for _ in range(4):
            down, across = self._shift(line - down, column - across)
        return self.model.to_ground(line - down, column - across, height)

    def _shift(self, line: ArrayLike, column: ArrayLike) -> np.ndarray:
        return np.einsum("ak,...k->a...", self.coefficients, terms(line, column))


def between(
    model: SensorModel, others: list[SensorModel], shape: tuple[int, int], height: float
) -> np.ndarray:
    """The coefficients, (others, 2, 6), with which `model` best becomes each of the others."""
    line, column = np.reshape(
        np.meshgrid(np.linspace(0, shape[0] - 1, 3), np.linspace(0, shape[1] - 1, 9)), (2, -1)
    )
    ground = *model.to_ground(line, column, height), height
    own = np.array(model.to_image(*ground))
    shifts = np.array([other.to_image(*ground) for other in others]) - own
    return shifts @ np.linalg.pinv(terms(line, column), rcond=1e-9).T
