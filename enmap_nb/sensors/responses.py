"""The band responses of Sentinel-2 and Landsat that ship, and how they are made from the agencies' tables.

`numpy.savez_compressed(TABLE, **build(folder))` rebuilds them.
"""

import re
from pathlib import Path

import numpy as np

TABLE = Path(__file__).parent / "data" / "responses.npz"
GRID = np.arange(400.0, 2400.0)  # nm
FILES = {"S2A": "S2A_MSI*", "S2B": "S2B_MSI*", "S2C": "S2C_MSI*", "L8": "L8_OLI*", "L9": "L9_OLI*"}


def load(sensor: str) -> np.ndarray:
    """Responses (band, `GRID`) with a peak of 1, by rising wavelength."""
    with np.load(TABLE) as tables:
        return tables[sensor].astype(float)


def centres(responses: np.ndarray) -> np.ndarray:
    return (responses * GRID).sum(axis=1) / responses.sum(axis=1)


def widths(responses: np.ndarray) -> np.ndarray:
    """Full widths at half maximum [nm]."""
    return (responses >= 0.5).sum(axis=1).astype(float)


def compute(text: str) -> np.ndarray:
    """From a table in which a comment that names a band precedes that band's rows of nm and response."""
    rows = []
    for part in re.split(r"(?im)^[#;].*\bband +B?\d.*$", text)[1:]:
        wavelength, response = np.loadtxt(part.splitlines(), comments=("#", ";"), usecols=(0, 1)).T
        rows.append(np.interp(GRID, wavelength, np.maximum(response, 0) / response.max(), left=0, right=0))
    responses = np.array(rows)
    return responses[np.argsort(centres(responses))].astype("f2")


def build(folder: Path) -> dict[str, np.ndarray]:
    return {name: compute(next(folder.glob(files)).read_text("latin-1")) for name, files in FILES.items()}
