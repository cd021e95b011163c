"""Rational polynomial coefficients (RPC00B): a sensor model as ratios of cubics in the ground position."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.geometry.earth import Pair, wrap
from enmap_nb.geometry.sensor import SensorModel

# Powers of longitude, latitude and height in the 20 terms.
POWERS = np.array(
    [
        *[(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)],
        *[(2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 1), (3, 0, 0), (1, 2, 0), (1, 0, 2)],
        *[(2, 1, 0), (0, 3, 0), (0, 1, 2), (2, 0, 1), (0, 2, 1), (0, 0, 3)],
    ]
)
# A fit reaches this many pixels past the image: a tile borrows lines from its neighbours.
MARGIN = 32
BATCH = 8192


class Rpc(SensorModel):
    """Built from 90 numbers, in the order of the data model's `rpc` variable."""

    def __init__(self, vector: ArrayLike) -> None:
        self.vector = np.array(vector, float)
        self.offset, self.scale = self.vector[:5], self.vector[5:10]
        self.polynomials = self.vector[10:].reshape(4, 20)

    @property
    def heights(self) -> tuple[float, float]:
        """The range of heights [m] for which the model was made."""
        return self.offset[4] - abs(self.scale[4]), self.offset[4] + abs(self.scale[4])

    def counted_from(self, line: float, column: float) -> "Rpc":
        """The model of the part of the image that starts at this pixel."""
        return Rpc(self.vector - np.pad([line, column], (0, len(self.vector) - 2)))

    def to_image(self, lon: ArrayLike, lat: ArrayLike, height: ArrayLike) -> Pair:
        ground = self._normalised(lon, lat, height)
        flat = ground.reshape(3, -1)
        image = np.empty((2, flat.shape[1]))
        for batch in _batches(flat.shape[1]):
            values = _evaluate(self.polynomials, _terms(flat[:, batch]))
            image[:, batch] = values[::2] / values[1::2]
        line, column = image.reshape(2, *ground.shape[1:])
        return line * self.scale[0] + self.offset[0], column * self.scale[1] + self.offset[1]

    def to_ground(self, line: ArrayLike, column: ArrayLike, height: ArrayLike) -> Pair:
        given = np.array(np.broadcast_arrays(line, column, height), float)
        flat = (given.reshape(3, -1) - self.offset[[0, 1, 4], None]) / self.scale[[0, 1, 4], None]
        ground = np.empty((2, flat.shape[1]))
        for batch in _batches(flat.shape[1]):
            ground[:, batch] = self._invert(flat[:2, batch], flat[2, batch])
        lon, lat = ground.reshape(2, *given.shape[1:])
        return wrap(lon * self.scale[3] + self.offset[3]), lat * self.scale[2] + self.offset[2]

    def _normalised(self, lon: ArrayLike, lat: ArrayLike, height: ArrayLike) -> np.ndarray:
        ground = np.broadcast_arrays(wrap(lon, self.offset[3]), lat, height)
        return np.array([(part - self.offset[i]) / self.scale[i] for part, i in zip(ground, (3, 2, 4))])

    def _invert(self, image: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Newton's method in normalised coordinates; NaN where it does not converge."""
        polynomials = np.vstack([self.polynomials, *(self.polynomials @ matrix for matrix in DERIVATIVES)])
        ground = np.vstack([np.zeros(image.shape), height])
        with np.errstate(all="ignore"):
            for _ in range(20):
                values, by_lon, by_lat = _evaluate(polynomials, _terms(ground)).reshape(3, 4, -1)
                ratio = values[::2] / values[1::2]
                east = (by_lon[::2] - ratio * by_lon[1::2]) / values[1::2]
                north = (by_lat[::2] - ratio * by_lat[1::2]) / values[1::2]
                miss = image - ratio
                step = np.array(
                    [miss[0] * north[1] - miss[1] * north[0], miss[1] * east[0] - miss[0] * east[1]]
                ) / (east[0] * north[1] - east[1] * north[0])
                ground[:2] += step
                # Convergence is quadratic, so the error is about the square of the last step.
                moving = np.abs(step).max(axis=0) > 1e-5
                if not moving.any():
                    break
        return np.where(moving, np.nan, ground[:2])

    @classmethod
    def fit(cls, model: SensorModel, shape: tuple[int, int], heights: tuple[float, float]) -> "Rpc":
        """The RPCs that reproduce `model` over an image of (lines, columns) and a range of heights [m]."""
        return cls.fit_bands([model], shape, heights)[0]

    @classmethod
    def fit_bands(
        cls, models: Sequence[SensorModel], shape: tuple[int, int], heights: tuple[float, float]
    ) -> list["Rpc"]:
        """`fit` for the bands of one detector, which share their offsets, scales and denominators.

        The terrain-independent method of Tao and Hu (2001), on a lattice of 21 x 11 x 5 points. The model is
        taken to be smooth, so jitter is averaged out. Reference: Photogramm. Eng. Remote Sens. 67, 1347-1357.
        """
        middle = len(models) // 2
        low, high = min(heights[0], np.mean(heights) - 100), max(heights[1], np.mean(heights) + 100)
        lattice = np.meshgrid(
            np.linspace(-MARGIN, shape[0] - 1 + MARGIN, 21),
            np.linspace(-2, shape[1] + 1, 11),
            np.linspace(low, high, 5),
        )
        line, column, height = np.reshape(lattice, (3, -1))
        lon, lat = models[middle].to_ground(line, column, height)
        points = np.array([line, column, lat, wrap(lon, lon[len(lon) // 2]), height])
        offset, scale = (points.max(axis=1) + points.min(axis=1)) / 2, np.ptp(points, axis=1) / 2
        terms = _terms(((points - offset[:, None]) / scale[:, None])[[3, 2, 4]]).T
        offset[3] = wrap(offset[3])

        images = np.array([model.to_image(lon, lat, height) for model in models])
        images = (images - offset[:2, None]) / scale[:2, None]
        polynomials = np.empty((len(models), 4, 20))
        for axis in (0, 1):
            denominator = _denominator(terms, images[middle, axis])
            numerators = np.linalg.lstsq(terms / (terms @ denominator)[:, None], images[:, axis].T)[0]
            polynomials[:, 2 * axis], polynomials[:, 2 * axis + 1] = numerators.T, denominator
        return [cls(np.concatenate([offset, scale, band.ravel()])) for band in polynomials]


def _denominator(terms: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Ridge regression, damped until the denominator stays well away from zero: jitter invites poles."""
    design = np.hstack([terms, -image[:, None] * terms[:, 1:]])
    for damping in 10.0 ** np.arange(-4, 3):
        penalty = np.hstack([np.zeros((19, 20)), damping * np.eye(19)])
        solution = np.linalg.lstsq(np.vstack([design, penalty]), np.append(image, np.zeros(19)))[0]
        if np.abs(solution[20:]).sum() < 0.2:
            break
    return np.append(1.0, solution[20:])


def _terms(ground: np.ndarray) -> np.ndarray:
    squares = ground * ground
    powers = np.stack([np.ones(ground.shape), ground, squares, squares * ground], axis=1)
    return powers[0, POWERS[:, 0]] * powers[1, POWERS[:, 1]] * powers[2, POWERS[:, 2]]


def _evaluate(polynomials: np.ndarray, terms: np.ndarray) -> np.ndarray:
    # Not BLAS, whose last bits may depend on its number of threads.
    return np.einsum("ij,jk->ik", polynomials, terms)


def _batches(count: int) -> list[slice]:
    return [slice(start, start + BATCH) for start in range(0, count, BATCH)]


def _derivative(axis: int) -> np.ndarray:
    """The matrix that takes a cubic's coefficients to those of its derivative."""
    lowered = POWERS - np.eye(3, dtype=int)[axis]
    return (lowered[:, None] == POWERS).all(axis=2) * POWERS[:, axis, None]


DERIVATIVES = _derivative(0), _derivative(1)
