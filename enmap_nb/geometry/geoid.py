"""The EGM96 geoid: height above the ellipsoid = elevation above sea level + undulation.

`python -m enmap_nb.geometry.geoid egm96_15.gtx` rebuilds the table.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.geometry.lattice import sample

TABLE = Path(__file__).parent / "data" / "egm96.npz"
SPACING = 0.25  # degree
UNIT = 0.05  # m


def undulation(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Height of sea level above the WGS 84 ellipsoid [m], bilinear in a 15′ grid."""
    return sample(_grid(), (np.asarray(lat) + 90) / SPACING, (np.asarray(lon) + 180) % 360 / SPACING)


@cache
def _grid() -> np.ndarray:
    """From the south pole and 180° W, with the first column repeated at 180° E."""
    with np.load(TABLE) as table:
        grid = (table["steps"].cumsum(axis=0).cumsum(axis=1) * UNIT).astype(np.float32)
    return np.hstack([grid, grid[:, :1]])


def build_table(gtx: Path, target: Path = TABLE) -> None:
    """Round the global 15′ grid in NOAA's GTX format, and keep its differences, which compress well."""
    grid = np.fromfile(gtx, ">f4", offset=40).reshape(round(180 / SPACING) + 1, round(360 / SPACING))
    steps = np.diff(np.diff(np.round(grid / UNIT), axis=0, prepend=0), axis=1, prepend=0)
    np.savez_compressed(target, steps=steps.astype(np.int16))


if __name__ == "__main__":
    build_table(Path(sys.argv[1]))
