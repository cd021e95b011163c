"""A tile's terrain, and what it is made of."""

from dataclasses import dataclass

import numpy as np

from enmap_nb.formats.auxiliary.dem import DemFile
from enmap_nb.geometry.terrain import Terrain


@dataclass(frozen=True)
class Ground:
    """known : where the terrain's cells are the DEM's own, and not filled in; None for level ground
    sea, missing : names of the tiles that a download did not find: of the open sea, and with land
    """

    terrain: Terrain
    files: tuple[DemFile, ...] = ()
    known: np.ndarray | None = None
    sea: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
