"""Scenes of a geometric test site, from an instrument whose lines of sight have moved since launch."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.formats import write_product
from enmap_nb.instrument import tables
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.simulate.ground.landscape import CENTRE, Landscape
from enmap_nb.simulate.parameters import DAY
from enmap_nb.simulate.tiles import simulate_l1b

# What has changed [″]: the mounting and its change with temperature, and the look angles' polynomials.
MOUNTING, MOUNTING_PER_KELVIN = (12.0, -8.0, 60.0), (1.5, -1.0, 0.0)
LOOK = {
    ("VNIR", "across", 1): 2.0,
    ("VNIR", "along", 2): -1.5,
    ("SWIR", "across", 1): 3.0,
    ("SWIR", "along", 2): 1.0,
    ("SWIR", "along", 0): 2.5,
    ("SWIR", "across", 0): -1.5,
    ("SWIR", "along", 1): 1.2,
}
ATTITUDE_ERROR = 1.0  # m on the ground, one sigma
_BANDS = (660, 865, 977, 981.5, 993)  # nm: red, and where the detectors overlap
_LINES = 160


def moved_instrument() -> xr.Dataset:
    moved = tables.nominal().copy(deep=True)
    moved["mounting"].values += np.array(MOUNTING) / 3600
    moved["mounting_per_kelvin"].values += np.array(MOUNTING_PER_KELVIN) / 3600
    for (detector, way, power), angle in LOOK.items():
        moved[f"look_{way}"].values[detector_slices(moved)[detector], power] += angle / 3600
    return moved


def scenes(instrument: xr.Dataset, count: int, seed: int = 0) -> Iterator[xr.Dataset]:
    """Noisy L1B tiles in a few bands and without air, each with its own tilt, day and temperature.

    Their RPCs are those of the nominal tables, while the `instrument` saw them.
    """
    random, surface = np.random.default_rng([seed, 10]), Landscape(seed=seed)
    for number, temperature in enumerate(random.permutation(np.linspace(19.5, 22.5, count)).tolist(), 1):
        forward, right = random.normal(0, ATTITUDE_ERROR, 2)
        simulation = simulate_l1b(
            _LINES,
            instrument.sizes["column"],
            wavelengths=_BANDS,
            surface=surface,
            centre=(CENTRE[0], CENTRE[1] + random.uniform(-0.06, 0.06)),
            day=DAY - timedelta(int(random.integers(150))),
            weather=None,
            tilt=random.uniform(-25, 25),
            jitter=0.1,
            pointing_error=(forward, right),
            keystone=True,
            noisy=True,
            true_instrument=instrument,
            optics_temperature=temperature,
            seed=100 * seed + number,
        )
        yield simulation.tiles[0].assign_attrs(datatake=f"DT{number:010}", optics_temperature=temperature)


def write_maps(folder: Path, seed: int = 0) -> tuple[Path, Path]:
    """The site's DEM, and a reference that shows the crops of another year."""
    whole = simulate_l1b(650, 1000, wavelengths=_BANDS[:1], weather=None, tilt=25, lazy=True, seed=seed)
    return whole.write_dem(folder / "dem.tif"), whole.write_reference(
        folder / "reference.tif", Landscape(seed=seed, season=1)
    )


def write_scenes(tiles: Sequence[xr.Dataset], folder: Path) -> Path:
    """Each scene as an L1B product in `<folder>/<datatake>`."""
    for tile in tiles:
        write_product(tile, folder / tile.attrs["datatake"])
    return folder
