"""The reflectance around each pixel, which the air scatters into its line of sight.

The weights are 6S's environment function for aerosol (Vermote et al. 1997): the share that comes from within
r km is 1 − 0.552·exp(−2.83·r) − 0.448·exp(−0.27·r). Each term is cut at its reach (1.2 and 9 km) and
scaled to keep its share.

It holds for a nadir view from above the atmosphere.

Vermote et al. (1997), IEEE Trans. Geosci. Remote Sens. 35(3), doi:10.1109/36.581987.
"""

import numpy as np
from scipy import ndimage, signal

from enmap_nb.simulate.ground.surface import Surface
from enmap_nb.simulate.patterns import Plane

NEAR_REACH = 40  # pixels
_NEAR_SHARE, _NEAR_LENGTH = 0.552, 1000 / 2.83
_FAR_REACH, _FAR_CELL, _FAR_LENGTH = 30, 300.0, 1000 / 0.27


def background(
    surface: Surface,
    plane: Plane,
    fractions: np.ndarray,
    position: tuple[np.ndarray, np.ndarray],
    pixel_size: tuple[float, float],
) -> np.ndarray:
    """Fractions (material, line, column) around the pixels at `position` (longitude, latitude).

    `fractions` covers these pixels and `NEAR_REACH` more on every side; `pixel_size` is in metres.
    """
    east, north = (metres / _FAR_CELL for metres in plane.metres(*position))
    # The lattice is fixed to the ground, so that neighbouring blocks agree.
    columns = np.arange(np.floor(east.min()) - _FAR_REACH, east.max() + _FAR_REACH + 1)
    rows = np.arange(np.floor(north.min()) - _FAR_REACH, north.max() + _FAR_REACH + 1)
    lattice = surface.sparse_fractions(*plane.degrees(*np.meshgrid(columns * _FAR_CELL, rows * _FAR_CELL)))
    on_lattice = np.stack([north - rows[_FAR_REACH], east - columns[_FAR_REACH]])
    near_weights = _NEAR_SHARE * _weights(NEAR_REACH, pixel_size, _NEAR_LENGTH)
    far_weights = (1 - _NEAR_SHARE) * _weights(_FAR_REACH, (_FAR_CELL, _FAR_CELL), _FAR_LENGTH)

    around = np.empty((len(fractions), *east.shape), np.float32)
    for material, (near, far) in enumerate(zip(fractions, lattice)):
        distant = signal.fftconvolve(far, far_weights, "valid")
        around[material] = signal.fftconvolve(near, near_weights, "valid")
        around[material] += ndimage.map_coordinates(distant, on_lattice, order=1, mode="nearest")
    return around


def _weights(reach: int, cell: tuple[float, float], length: float) -> np.ndarray:
    index = np.arange(-reach, reach + 1)
    distance = np.hypot(index[:, None] * cell[0], index * cell[1])
    # The mean of 1/r over the central cell is that at 0.284 of its side.
    distance[reach, reach] = 0.284 * np.sqrt(cell[0] * cell[1])
    weights = np.exp(-distance / length) / distance * (np.hypot(index[:, None], index) <= reach)
    return (weights / weights.sum()).astype(np.float32)
