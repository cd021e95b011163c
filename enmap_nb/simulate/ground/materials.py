"""Reflectance spectra of the demo's materials: earthlib's library, and optical models of water and cloud."""

import csv
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from enmap_nb.water import model, optics

WAVELENGTH = np.arange(380.0, 2521.0)

# Names in earthlib. Its canopies are modelled with PROSAIL; the others were measured.
LIBRARY_NAMES = {
    "oak": "v-LAI-3.0-LMA-0.014-CHL-50.0-N-1.3",
    "maple": "v-LAI-4.5-LMA-0.017-CHL-57.2-N-1.5",
    "pine": "v-LAI-2.8-LMA-0.013-CHL-51.3-N-1.4",
    "pasture": "v-LAI-1.7-LMA-0.018-CHL-44.8-N-1.9",
    "crop": "v-LAI-3.9-LMA-0.007-CHL-42.3-N-1.6",
    "stubble": "SJER_Plot116_NPV_T010",
    "clay": "FS21_FS852",
    "loam": "FS15R_FS4622",
    "asphalt": "rpaeyg.004-",
    "concrete": "spcemg.014-",
    "shingle": "fscemg.034-",
    "tile": "fttrme.013-",
}
MATERIALS = (*LIBRARY_NAMES, "water")
_LIBRARY_WAVELENGTH = np.r_[400:1351:10, 1460:1791:10, 1960:2451:10]

# Chlorophyll [mg m-3], suspended matter [g m-3] and absorption by dissolved matter at 440 nm [m-1].
LAKE = (5.0, 2.0, 0.3)


@cache
def spectra() -> np.ndarray:
    """Reflectance (material, wavelength) of `MATERIALS` on `WAVELENGTH`."""
    # Importing earthlib takes seconds and sets up logging, so only its files are used.
    spec = find_spec("earthlib")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "data"
    with (folder / "spectra.csv").open(encoding="utf-8") as table:
        names = [row["NAME"] for row in csv.DictReader(table)]
    library = np.fromfile(folder / "spectra.sli", "<f4").reshape(len(names), _LIBRARY_WAVELENGTH.size)
    chosen = library[[names.index(name) for name in LIBRARY_NAMES.values()]]
    land = PchipInterpolator(_LIBRARY_WAVELENGTH, chosen, axis=1)(WAVELENGTH.clip(400, 2450))
    return np.vstack([land, lake()]).astype(np.float32)


def lake() -> np.ndarray:
    """Water-leaving reflectance, π·Rrs, of a reservoir with a little algae and silt."""
    return model.reflectance(WAVELENGTH, *LAKE)


def cloud() -> np.ndarray:
    """Reflectance of a thick cloud of 10 µm droplets, by the asymptotic law of weak absorption."""
    co_albedo = 0.85 * optics.pure_water_absorption(WAVELENGTH) * 10e-6
    asymmetry = 0.85
    return 0.68 * np.exp(-4 * np.sqrt(co_albedo / (3 * (1 - asymmetry))))
