"""The axes of a table, and smooth interpolation along them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere.optics import spline_weights

# Saturated lines absorb as the square root of the column, so that is the vapour's coordinate.
VAPOUR = np.array([0, 0.13, 0.3, 0.55, 0.9, 1.4, 2.0, np.sqrt(7)]) ** 2

# Steps of the dense grid, between whose nodes pixels are interpolated linearly.
_DENSE_STEPS = (0.04, 0.07, 400.0)


@lru_cache(maxsize=32)
def _weights(nodes: tuple[float, ...], points: tuple[float, ...]) -> np.ndarray:
    """Every block of bands asks for the same, and each call of LAPACK would set its idle threads spinning."""
    return spline_weights(np.array(nodes), points).astype(np.float32)


class Axes(NamedTuple):
    """The solved nodes: aerosol optical thickness at 550 nm, vapour [cm], elevation [m above sea level]."""

    aot550: np.ndarray
    vapour: np.ndarray
    elevation: np.ndarray

    @classmethod
    def covering(cls, aot550: tuple[float, float], elevation: tuple[float, float]) -> "Axes":
        """As few nodes as a spline needs between the given limits."""
        low, high = np.log(np.add(aot550, 0.15))
        thickness = np.exp(np.linspace(low, high, _count(high - low, 0.15, 0.55))) - 0.15
        thickness[[0, -1]] = aot550
        return cls(thickness, VAPOUR, np.linspace(*elevation, _count(elevation[1] - elevation[0], 600, 1800)))

    def dense(self) -> "Axes":
        """The nodes of the dense grid."""
        aot550, root, elevation = (
            np.linspace(nodes[0], nodes[-1], int(np.ceil(np.ptp(nodes) / step)) + 1)
            for nodes, step in zip(self._coordinates(*self), _DENSE_STEPS)
        )
        return Axes(aot550, root**2, elevation)

    def indices(self, aot550: ArrayLike, vapour: ArrayLike, elevation: ArrayLike) -> list[np.ndarray]:
        """Fractional positions on evenly spaced axes, clamped to their ends. NaN stays NaN."""
        values = self._coordinates(*(np.asarray(value, np.float32) for value in (aot550, vapour, elevation)))
        return [
            np.clip(
                (value - float(nodes[0])) * float((len(nodes) - 1) / (np.ptp(nodes) or 1)), 0, len(nodes) - 1
            )
            for nodes, value in zip(self._coordinates(*self), values)
        ]

    def interpolate(
        self, table: np.ndarray, aot550: ArrayLike, vapour: ArrayLike, elevation: ArrayLike
    ) -> np.ndarray:
        """A positive `table` (n, aot550, vapour, elevation, ...) on other nodes, clamped to its own.

        Cubic splines: through the logarithm for vapour and elevation, through the values for aerosol.
        """
        along_aerosol, along_vapour, along_elevation = (
            _weights(tuple(nodes), tuple(np.atleast_1d(np.clip(points, nodes[0], nodes[-1]))))
            for nodes, points in zip(self._coordinates(*self), self._coordinates(aot550, vapour, elevation))
        )
        logarithm = np.einsum("wv,nave...->nawe...", along_vapour, np.log(table))
        values = np.exp(np.clip(np.einsum("he,nawe...->nawh...", along_elevation, logarithm), -46, 46))
        return np.maximum(np.einsum("ta,nawh...->ntwh...", along_aerosol, values), np.float32(1e-20))

    @staticmethod
    def _coordinates(aot550: ArrayLike, vapour: ArrayLike, elevation: ArrayLike) -> tuple[np.ndarray, ...]:
        return np.asarray(aot550), np.sqrt(np.maximum(vapour, 0)), np.asarray(elevation)


def _count(span: float, linear: float, step: float) -> int:
    """One node for no span, two for a span that is `linear`, else three or more at most `step` apart."""
    if span == 0:
        return 1
    return 2 if span <= linear else max(3, int(np.ceil(span / step)) + 1)
