"""Spectra as a file states them, and which columns of a table are reflectance."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats import units
from enmap_nb.formats.field.table import Columns

_SPREAD = re.compile(
    r"standard.?(dev|abw)|\bst\.? ?(dev|abw)|\bstd|^(sd|sem?)\b|[\W_]sd\W*$|\bs\.d\b|_std(ev)?\b|error|sigma"
    r"|uncertain|variance|[ée]cart|σ|±",
    re.IGNORECASE,
)
_PERCENT = re.compile(r"%|per ?cent|prozent|\bpct\b", re.IGNORECASE)
_REFLECTANCE = re.compile(r"refle[ckx]|réflec|(tgt|target)\.? ?/ ?ref", re.IGNORECASE)
_OTHER_QUANTITY = re.compile(
    r"radiance|\b(ir)?rad\b|fwhm|^n$|\bdn\b|counts|absorbance|\brrs\b|sr-1|sr⁻¹|^chan\b", re.IGNORECASE
)
_LOGARITHM = re.compile(r"^-? ?log", re.IGNORECASE)
_PANEL, _TARGET = r"\b(ref|reference|white|panel)\b", r"\b(tgt|target|sample)\b"


class Stated(NamedTuple):
    """Values (spectrum, wavelength) in the file's order, and the factor to reflectance if it is stated.

    certain : whether the format fixes that factor, so that no heading can have it wrong
    splices : the wavelengths [nm] at which detectors end; None if the file does not tell its instrument
    """

    wavelength: np.ndarray
    values: np.ndarray
    names: list[str]
    scale: float | None
    certain: bool = False
    splices: tuple[float, ...] | None = None


def from_columns(path: Path, columns: Columns) -> Stated:
    """The columns of reflectance, or else the target's readings over the white reference's."""
    names = columns.names
    filled = [i for i in range(len(names)) if np.isfinite(columns.values[i]).any()]
    usable = [i for i in filled if not _SPREAD.search(names[i]) and not _LOGARITHM.search(names[i])]
    named = [i for i in usable if _REFLECTANCE.search(names[i])]
    if kept := named or [i for i in usable if not _OTHER_QUANTITY.search(names[i])]:
        scales = {_scale(names[i]) for i in kept}
        scale = 0.01 if columns.percent_signs else scales.pop() if len(scales) == 1 else None
        return Stated(columns.wavelength, columns.values[kept], [names[i] for i in kept], scale)
    # Both must be the same quantity: radiance over irradiance is no reflectance.
    panels, targets = (
        {_quantity(names[i]): i for i in usable if re.search(role, names[i].lower())}
        for role in (_PANEL, _TARGET)
    )
    if shared := next((quantity for quantity in targets if quantity in panels and quantity != "other"), None):
        values = ratio(columns.values[targets[shared]], columns.values[panels[shared]])
        return Stated(columns.wavelength, values[None], [path.stem], 1.0, certain=True)
    raise ProductError(
        f"{path} has no column of reflectance, only {', '.join(names)[:200]}. Export reflectance."
    )


def _quantity(heading: str) -> str:
    found = re.search(r"irrad|rad|\bdn\b|counts", heading.lower())
    return found[0] if found else "other"


def _scale(heading: str) -> float | None:
    if "[1.0]" in heading:  # as Spectral Evolution marks fractions
        return 1.0
    return units.reflectance(heading) or (0.01 if _PERCENT.search(heading) else None)


def ratio(target: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """NaN where the reference has no light."""
    with np.errstate(all="ignore"):
        return np.where(reference > 0, target / reference, np.nan)
