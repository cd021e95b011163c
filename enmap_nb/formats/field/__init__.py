"""Reflectance spectra from the field: text and CSV as people save them, and ENVI spectral libraries."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi
from enmap_nb.formats.archives import Member
from enmap_nb.formats.field.table import Columns, is_wavelength_axis, read_columns

Unit = Literal["auto", "fraction", "percent"]

_SPREAD = re.compile(
    r"standard.?dev|\bst\.? ?dev|\bstd|^sd\b|[\W_]sd\W*$|_std\b|error|sigma|uncertain|σ", re.IGNORECASE
)
_PERCENT = re.compile(r"%|per ?cent|prozent|\bpct\b", re.IGNORECASE)
_REFLECTANCE = re.compile(r"refle[ckx]|réflec", re.IGNORECASE)
_OTHER_QUANTITY = re.compile(
    r"radiance|\b(ir)?rad\b|fwhm|^n$|\bdn\b|counts|absorbance|\brrs\b|sr-1|sr⁻¹", re.IGNORECASE
)
_FLAG = 999  # values beyond this mark missing data, such as -9999 and -1.23e34
_REMEDY = "Put % in the column's heading, or set the unit: 'fraction' or 'percent'."


class _Stated(NamedTuple):
    """Values (spectrum, wavelength), and the factor to reflectance if the file states one."""

    wavelength: np.ndarray
    values: np.ndarray
    names: list[str]
    scale: float | None


def read_spectra(path: Path, unit: Unit = "auto") -> xr.DataArray:
    """Reflectance (spectrum, wavelength), 0–1 and NaN where missing, on rising wavelengths [nm].

    Wavelengths in nm and µm are told by their size. So are fractions and per cent, unless `unit` or the file
    says which; where their size allows both, the file is refused.
    """
    path = Path(path)
    header = _header_of(path)
    stated = _read_library(header) if header else _from_columns(path, read_columns(path))
    wavelength = stated.wavelength * (1000 if stated.wavelength.max() < 100 else 1)
    values = np.where(np.abs(stated.values) * (stated.scale or 1) < _FLAG, stated.values, np.nan)
    values[(values <= -1) & (values == np.round(values)) & ((stated.scale or 1) > 1e-3)] = np.nan  # -1, -99
    if not np.isfinite(values).any():
        raise ProductError(f"{path} holds no reflectance between 0 and 100 %. Divide it by its scale factor.")
    scale = {"fraction": 1.0, "percent": 0.01}.get(unit) or _scale(path, wavelength, values, stated.scale)
    if _peak(wavelength, values * scale) > 2:
        raise ProductError(
            f"{path} reaches a reflectance of {_peak(wavelength, values * scale):.3g}. {_REMEDY}"
        )
    spectra = xr.DataArray(values * scale, {"spectrum": stated.names, "wavelength": wavelength.round(6)})
    # Where a spectrometer's detectors overlap, a wavelength can come twice.
    if np.unique(wavelength).size < wavelength.size:
        spectra = spectra.groupby("wavelength").mean()
    return spectra.sortby("wavelength").rename("reflectance")


def is_image(path: Path) -> bool:
    """Whether a path is a product or a cube, and not a file of spectra."""
    if header := _header_of(path):
        bands, _, samples = envi.read_header(header).shape
        return min(bands, samples) > 1
    is_product_file = path.suffix.lower() in (".tif", ".tiff", ".jp2", ".xml", ".nc")
    return is_product_file or path.is_dir() or Member(path).is_archive


def _from_columns(path: Path, columns: Columns) -> _Stated:
    names = columns.names
    kept = [
        i for i, name in enumerate(names) if not _SPREAD.search(name) and np.isfinite(columns.values[i]).any()
    ]
    named = [i for i in kept if _REFLECTANCE.search(names[i])]
    kept = named or [i for i in kept if not _OTHER_QUANTITY.search(names[i])]
    if not kept:
        raise ProductError(
            f"{path} has no column of reflectance, only {', '.join(names)}. Export reflectance."
        )
    in_percent = columns.percent_signs or all(_PERCENT.search(names[i]) for i in kept)
    scale = 0.01 if in_percent else None
    return _Stated(columns.wavelength, columns.values[kept], [names[i] for i in kept], scale)


def _peak(wavelength: np.ndarray, values: np.ndarray) -> float:
    """The brightest spectrum's high values, away from the noisy water bands and ends."""
    quiet = ((wavelength >= 400) & (wavelength < 1330)) | ((wavelength > 1480) & (wavelength < 1770))
    rows = values[:, quiet] if np.isfinite(values[:, quiet]).any() else values
    return max(float(np.nanpercentile(row, 95)) for row in rows if np.isfinite(row).any())


def _scale(path: Path, wavelength: np.ndarray, values: np.ndarray, stated: float | None) -> float:
    peak = _peak(wavelength, values)
    # Only water is so dark that its per cent could pass for fractions; it is known by its dark far red.
    far_red = values[:, (wavelength >= 690) & (wavelength <= 1000)]
    like_water = bool(np.isfinite(far_red).any() and np.nanmedian(far_red, axis=None) < 0.3 * peak)
    like_water &= _peak(wavelength, np.where(wavelength > 720, 0, values)) > 0.5 * peak
    if stated == 0.01 and peak <= 1.2 and not like_water:
        raise ProductError(
            f"{path} says per cent, but its values stay under {peak:.2g}, as fractions would. "
            "Correct the heading, or set the unit: 'fraction' or 'percent'."
        )
    if stated:
        return stated
    if 1.2 < peak <= 2 or (like_water and 0.2 < peak <= 2):
        raise ProductError(
            f"{path} has values up to {peak:.2g}, which may be fractions or per cent. {_REMEDY}"
        )
    if peak > 2 and min(_peak(wavelength, row[None]) for row in values if np.isfinite(row).any()) <= 1.2:
        raise ProductError(
            f"{path} has columns that look like per cent, and others like fractions. {_REMEDY}"
        )
    if peak > 130:
        raise ProductError(
            f"{path} has values up to {peak:.0f}, too high for per cent. Divide it by its scale factor."
        )
    return 0.01 if peak > 2 else 1.0


def _header_of(path: Path) -> Path | None:
    if path.suffix.lower() == ".hdr":
        return path
    if path.suffix.lower() not in envi.DATA_ENDINGS:
        return None
    beside = (path.with_name(f"{stem}.{end}") for stem in (path.name, path.stem) for end in ("hdr", "HDR"))
    header = next((header for header in beside if header.is_file()), None)
    if header is None and path.suffix.lower() == ".sli":
        raise ProductError(f"{path} has no header. Put its .hdr file beside it.")
    return header


def _read_library(path: Path) -> _Stated:
    """A spectral library, whose samples are wavelengths, or an image that is one spectrum wide."""
    header = envi.read_header(path)
    bands, lines, samples = header.shape
    if min(bands, samples) != 1:
        raise ProductError(f"{path} is an image, not a spectral library. Save its spectra as a library.")
    values = np.array(envi.map_data(path, header).transpose(1, 0, 2), float).reshape(lines, -1)
    wavelength = header.numbers("wavelength")
    if wavelength is None or wavelength.size != values.shape[1] or not is_wavelength_axis(wavelength):
        raise header.fault(f"does not list {values.shape[1]} wavelengths in nm or µm")
    if (ignored := header.number("data ignore value")) is not None:
        values[values == np.array(ignored).astype(header.dtype)] = np.nan
    if (good := header.numbers("bbl")) is not None and good.size == wavelength.size:
        values[:, good == 0] = np.nan
    names = header.strings("spectra names")
    factor = header.number("reflectance scale factor")
    numbered = [str(number + 1) for number in range(lines)]
    return _Stated(
        wavelength, values, names if len(names) == lines else numbered, 1 / factor if factor else None
    )
