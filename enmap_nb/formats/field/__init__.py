"""Reflectance spectra from the field: instruments' files, libraries, and tables as people save them."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi
from enmap_nb.formats.archives import Member
from enmap_nb.formats.field import instruments, libraries, splices
from enmap_nb.formats.field.stated import Stated, from_columns
from enmap_nb.formats.field.table import in_nanometres, read_columns
from enmap_nb.formats.text import content_lines, read_text

Unit = Literal["auto", "fraction", "percent"]

LONGEST_NM = 2600.0
_FLAG = 999  # fractions and per cent beyond this mark missing data, such as -9999 and -1.23e34
_HIGHEST_PER_CENT = 130
_REMEDY = "Put % in the column's heading, or set field.unit to 'fraction' or 'percent'."


def read_spectra(
    path: Path,
    unit: Unit = "auto",
    *,
    scale: float | None = None,
    splice: splices.Method = "none",
    splice_at: Sequence[float] = (),
) -> xr.DataArray:
    """Reflectance (spectrum, wavelength), 0–1 and NaN where missing, on rising wavelengths up to 2600 nm.

    Wavelengths in nm and µm are told by their size. So are fractions and per cent, unless the file, `unit`
    or `scale` (the reflectance of one count) says which; where their size allows both, the file is refused.
    `splice` removes the steps between detectors, which end at `splice_at` [nm] or where the file says.
    """
    path = Path(path)
    header = _header_of(path)
    stated = libraries.read_envi(header) if header else _read_file(path)
    wavelength = in_nanometres(stated.wavelength).round(6)
    wavelength, values = wavelength[wavelength <= LONGEST_NM], stated.values[:, wavelength <= LONGEST_NM]
    # An instrument's file has no other unit than its format's, whatever holds for the tables beside it.
    given = stated.scale if stated.certain else scale or {"fraction": 1.0, "percent": 0.01}.get(unit)
    values = _without_flags(values, given or stated.scale)
    if not np.isfinite(values).any():
        raise ProductError(
            f"{path} holds no reflectance, only flags and gaps. Check the file, and field.scale."
        )
    values = values * (given or _scale(path, wavelength, values, stated.scale, is_library=bool(header)))
    if (peak := _peak(wavelength, values)) > 2:
        remedy = "Check its white reference." if stated.certain else f"{_REMEDY[:-1]}, or set field.scale."
        raise ProductError(f"{path} reaches a reflectance of {peak:.3g}. {remedy}")
    if splice != "none":
        wavelength, values = _spliced(path, wavelength, values, splice, splice_at or stated.splices)
    spectra = xr.DataArray(values, {"spectrum": _distinct(stated.names), "wavelength": wavelength})
    # Where a spectrometer's detectors overlap, a wavelength can come twice.
    if np.unique(wavelength).size < wavelength.size:
        spectra = spectra.groupby("wavelength").mean()
    return spectra.sortby("wavelength").rename("reflectance")


def _read_file(path: Path) -> Stated:
    if instruments.is_asd(path):
        return instruments.read_asd(path)
    lines = content_lines(read_text(path))
    known = instruments.read_text_file(path, lines) or libraries.read_usgs(path, lines)
    return known or from_columns(path, read_columns(path, lines))


def _without_flags(values: np.ndarray, scale: float | None) -> np.ndarray:
    values = np.where(
        (np.abs(values) < 1e9) & ~np.isin(np.abs(values), (32767, 32768, 65535)), values, np.nan
    )
    ordinary = values[(values > 0) & ~np.isin(values, (999, 9999, 99999))]
    is_scaled = scale < 0.01 if scale else ordinary.size and np.median(ordinary) > _HIGHEST_PER_CENT
    if is_scaled:
        return np.where((values > -_FLAG) & (values != 99999), values, np.nan)
    # Values that are all too high for their stated scale are no flags, and must be reported.
    too_high = (values >= _FLAG) & (not ordinary.size or np.median(ordinary) <= _HIGHEST_PER_CENT)
    return np.where(
        too_high | (values <= -_FLAG) | ((values <= -1) & (values == np.round(values))), np.nan, values
    )


def _distinct(names: list[str]) -> list[str]:
    """Names that repeat get the spectrum's number."""
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{number}" for number, name in enumerate(names, 1)]


def _spliced(
    path: Path, wavelength: np.ndarray, values: np.ndarray, method: splices.Method, at: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    if wavelength[0] > wavelength[-1]:
        wavelength, values = wavelength[::-1], values[:, ::-1]
    keep, overlaps = splices.remove_overlap(wavelength)
    wavelength, values = wavelength[keep], values[:, keep]
    places = overlaps or (splices.of_asd(wavelength, values) if at is None else at)
    if not places and wavelength[0] < 950 and wavelength[-1] > 1150:
        raise ProductError(
            f"{path} does not say where its detectors meet. Set field.splice_at, such as [1000, 1800]."
        )
    return wavelength, splices.correct(wavelength, values, places, method)


def is_image(path: Path) -> bool:
    """Whether a path is a product or a cube, and not a file of spectra."""
    if header := _header_of(path):
        bands, _, samples = envi.read_header(header).shape
        return min(bands, samples) > 1
    is_product_file = path.suffix.lower() in (".tif", ".tiff", ".jp2", ".xml", ".nc")
    return is_product_file or path.is_dir() or Member(path).is_archive


def _peak(wavelength: np.ndarray, values: np.ndarray) -> float:
    """The brightest spectrum's high values, away from the noisy water bands and ends."""
    quiet = ((wavelength >= 400) & (wavelength < 1330)) | ((wavelength > 1480) & (wavelength < 1770))
    rows = values[:, quiet] if np.isfinite(values[:, quiet]).any() else values
    return max(float(np.nanpercentile(row, 95)) for row in rows if np.isfinite(row).any())


def _scale(
    path: Path, wavelength: np.ndarray, values: np.ndarray, stated: float | None, *, is_library: bool
) -> float:
    peak = _peak(wavelength, values)
    # Only water is so dark that its per cent could pass for fractions; it is known by its dark far red.
    far_red = values[:, (wavelength >= 690) & (wavelength <= 1000)]
    like_water = bool(np.isfinite(far_red).any() and np.nanmedian(far_red, axis=None) < 0.3 * peak)
    like_water &= _peak(wavelength, np.where(wavelength > 720, 0, values)) > 0.5 * peak
    if stated == 0.01 and peak <= 1.2 and not like_water:
        raise ProductError(
            f"{path} says per cent, but its values stay under {peak:.2g}, as fractions would. "
            "Correct the heading, or set field.unit to 'fraction' or 'percent'."
        )
    if stated:
        return stated
    if is_library and 10 * _HIGHEST_PER_CENT < peak <= 100 * _HIGHEST_PER_CENT:
        return 1e-4  # Of the usual scales, only this one reaches so high.
    if 1.2 < peak <= 2 or (like_water and 0.2 < peak <= 2):
        raise ProductError(
            f"{path} has values up to {peak:.2g}, which may be fractions or per cent. {_REMEDY}"
        )
    if peak > 2 and min(_peak(wavelength, row[None]) for row in values if np.isfinite(row).any()) <= 1.2:
        raise ProductError(
            f"{path} has columns that look like per cent, and others like fractions. {_REMEDY}"
        )
    if peak > _HIGHEST_PER_CENT:
        raise ProductError(
            f"{path} has values up to {peak:.0f}, too high for per cent. "
            "Set field.scale to its scale factor, such as 0.0001."
        )
    return 0.01 if peak > 2 else 1.0


def _header_of(path: Path) -> Path | None:
    if path.suffix.lower() == ".hdr":
        return path
    if path.suffix.lower() not in (*envi.DATA_ENDINGS, ".spl", ".slb", ".lib", ".esl", ".gz"):
        return None
    header = envi.header_file(path)
    if header is None and path.suffix.lower() == ".sli":
        raise ProductError(f"{path} has no header. Put its .hdr file beside it.")
    return header
