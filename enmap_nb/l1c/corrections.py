"""One set of parameters that corrects the sensor models of a whole run of tiles.

Along and across track there is a bias, a drift, and a term that grows across the swath. The drift may
change where tiles meet, so that a long datatake can follow a slow wander and still has no step. For the
rigorous model these are pitch, roll and yaw; for RPCs and for orthoimages, a displacement in the image.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from enmap_nb.geometry.adjustment import FREE
from enmap_nb.geometry.displacement import SCALE, TERMS, Displaced
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.l1c import remap, seams
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import detector_models, with_model
from enmap_nb.scene.grid import grid_shape

# What is expected before any tie point is seen [pixel in 1000 pixels].
SLOPE_PRIOR = 1.0
KINK_PRIOR = 0.2
PIXEL_ANGLE = 2.6e-3  # degree; it only brings angles to the size of the priors


class Corrections:
    """The parameters are those of the line, then those of the column: bias, across, drift, kinks."""

    def __init__(self, run: Sequence[xr.Dataset]) -> None:
        self.on_map = footprint.map_grid(run[0]) is not None
        frames = _map_frames(run) if self.on_map else _sensor_frames(run)
        centre = np.mean([frame @ (1, *np.divide(grid_shape(t), 2)) for frame, t in zip(frames, run)], axis=0)
        # A frame takes (1, line, column) of a tile to the run's along and across coordinates.
        self.frames = [frame - np.outer(centre, (1, 0, 0)) for frame in frames]
        self.kinks = np.array([] if self.on_map else [frame[0, 0] - 0.5 for frame in self.frames[1:]])
        self.prior = np.tile([FREE, SLOPE_PRIOR, SLOPE_PRIOR, *np.full(len(self.kinks), KINK_PRIOR)], 2)
        self._shapes = [grid_shape(tile) for tile in run]
        self._to_local = [self._local_matrix(index) for index in range(len(run))]

    def position(self, index: int, pixels: np.ndarray) -> np.ndarray:
        """The run's coordinates [pixel] of a tile's lines and columns, both (points, 2)."""
        return self.frames[index][:, 0] + pixels @ self.frames[index][:, 1:].T

    def corrected(self, index: int, model: SensorModel, parameters: np.ndarray) -> SensorModel:
        return _moved(model, self._to_local[index] @ parameters, self._shapes[index])

    def linearised(
        self, index: int, model: SensorModel, parameters: np.ndarray, ground: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the corrected model sees ground points, (points, 2), and the derivatives by parameter."""
        local = self._to_local[index] @ parameters
        seen = np.array(
            [
                _moved(model, local + step, self._shapes[index]).to_image(*ground)
                for step in np.vstack([np.zeros(6), np.eye(6)])
            ]
        )
        return seen[0].T, (seen[1:] - seen[0]).T @ self._to_local[index]

    def apply(self, index: int, tile: xr.Dataset, parameters: np.ndarray, only: str = "") -> xr.Dataset:
        """The tile, or some of its bands, with all its detectors corrected, or `only` one."""
        if self.on_map:
            coefficients = _coefficients(self._to_local[index] @ parameters, self._shapes[index])
            return remap.with_displacement(tile, coefficients)
        for detector, (model, _) in detector_models(tile).items():
            if only in ("", detector):
                tile = with_model(tile, detector, self.corrected(index, model, parameters))
        return tile

    def _local_matrix(self, index: int) -> np.ndarray:
        """From the parameters to the tile's own six: for line and column, the value and the two slopes."""
        lines, columns = self._shapes[index]
        pixels = np.array([(0, 0), (0, 1), (1, 0)]) + np.array([lines - 1, columns - 1]) / 2
        along, across = self.position(index, pixels).T / SCALE
        # Each kink acts on the side away from the run's middle, which keeps it apart from the drift.
        kinks = [np.maximum(0, (along - kink) * (1 if kink > 0 else -1)) for kink in self.kinks / SCALE]
        basis = np.column_stack([np.ones(3), across, along, *kinks])
        basis[1:] = (basis[1:] - basis[0]) * SCALE
        return np.kron(np.linalg.inv(self.frames[index][:, 1:]), basis)


def _moved(model: SensorModel, local: np.ndarray, shape: tuple[int, int]) -> SensorModel:
    if not isinstance(model, Pushbroom):
        return Displaced(model, _coefficients(local, shape))
    pitch, yaw, pitch_drift, roll, _, roll_drift = local
    along = (model.lines - (shape[0] - 1) / 2) / SCALE
    return model.turned(
        np.column_stack(
            [
                (roll + roll_drift * along) * PIXEL_ANGLE,
                (pitch + pitch_drift * along) * PIXEL_ANGLE,
                np.full(len(along), np.degrees(yaw / SCALE)),
            ]
        )
    )


def _coefficients(local: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The same as coefficients of `displacement.terms`, which count from the first pixel."""
    value, across, along = local.reshape(2, 3).T
    coefficients = np.zeros((2, TERMS))
    coefficients[:, 0] = value - (along * (shape[0] - 1) + across * (shape[1] - 1)) / 2 / SCALE
    coefficients[:, 1], coefficients[:, 4] = across, along
    return coefficients


def _sensor_frames(run: Sequence[xr.Dataset]) -> list[np.ndarray]:
    lengths = [first.sizes["line"] - (seams.overlap(first, second) or 0) for first, second in pairwise(run)]
    return [np.array([(start, 1.0, 0.0), (0.0, 0.0, 1.0)]) for start in np.cumsum([0, *lengths])]


def _map_frames(run: Sequence[xr.Dataset]) -> list[np.ndarray]:
    """The first tile's pixel grid serves all, also those in another UTM zone."""
    grids = [grid for tile in run if (grid := footprint.map_grid(tile))]
    frames = []
    for grid in grids:
        row, column = np.reshape(np.broadcast_arrays(*footprint.spread_over(grid.shape)), (2, -1))
        common = np.array(grids[0].to_image(*grid.to_ground(row, column)))
        frames.append(np.linalg.lstsq(np.column_stack([np.ones(len(row)), row, column]), common.T)[0].T)
    return frames
