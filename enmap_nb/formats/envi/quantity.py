"""Whether a cube holds radiance or reflectance, and the scale of its reflectance."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, units
from enmap_nb.formats.envi import radiance_units
from enmap_nb.formats.raster import images
from enmap_nb.formats.raster.images import Image, Scaling

Quantity = Literal["radiance", "reflectance"]

# Words of file names. The last of the first kind counts, and the second kind only without any.
_WORDS: tuple[dict[Quantity, tuple[str, ...]], ...] = (
    {"reflectance": ("rfl", "refl", "reflectance", "rf"), "radiance": ("rdn", "rad", "radiance", "rd")},
    {"reflectance": ("corr", "l2a", "atm", "boa"), "radiance": ("l1b", "l1c")},
)
_UNIT_KEYS = ("data units", "data unit", "units", "unit", "z plot titles")
# The air's absorption bands: the windows [nm] below, in and above each. Then the ratio of band to windows
# that radiance stays under, and the one that reflectance stays over, in bands up to 13 nm wide.
_ABSORPTIONS = (
    (((742, 755), (758, 767), (773, 786)), 0.85, 0.93),  # oxygen A
    (((855, 885), (932, 958), (995, 1055)), 0.75, 0.88),  # water vapour
)
_WIDEST_BAND = 13.0


def in_header(tags: Mapping[str, str]) -> Quantity | None:
    """What the fields that are meant for it say; None if they are silent or disagree."""
    texts = [tags.get(key, "").lower() for key in _UNIT_KEYS]
    if any("reflectance" in text or units.reflectance(text) for text in texts[:-1]):
        return "reflectance"
    reflectance = "reflectance scale factor" in tags or "reflectance" in texts[-1]
    radiance = any("radiance" in text for text in texts) or bool(
        radiance_units.stated({key: text for key, text in tags.items() if key != "description"})
    )
    return None if radiance == reflectance else "radiance" if radiance else "reflectance"


def hints(tags: Mapping[str, str], name_words: Sequence[str]) -> list[Quantity]:
    """What a stated unit, the description and the name suggest, in this order. Any of them may be stale."""
    described = re.findall(r"(?<![\w/])(radiance|reflectance)(?![\w/])", tags.get("description", "").lower())
    found: list[Quantity] = ["radiance"] if radiance_units.stated(tags) else []
    found += described[-1:]
    if "reflectance scale factor" in tags:
        found.append("reflectance")
    named = [
        kind for table in _WORDS for word in reversed(name_words) for kind in table if word in table[kind]
    ]
    return found + named[:1]


def in_spectrum(image: Image, scaling: Scaling, wavelength: np.ndarray, fwhm: np.ndarray) -> Quantity | None:
    """Radiance shows the air's oxygen and water vapour, and reflectance does not. None if it is unclear."""
    usable = (image.per_band.get("bbl", np.ones(len(fwhm))) > 0) & (fwhm <= _WIDEST_BAND)
    verdicts: set[Quantity | None] = set()
    for windows, deep, shallow in _ABSORPTIONS:
        groups = [
            np.flatnonzero(usable & (wavelength >= low) & (wavelength <= high)) for low, high in windows
        ]
        if not all(map(len, groups)):
            continue
        sample = images.sample(image, scaling, np.concatenate(groups).tolist())
        below, inside, above = (
            part.mean(axis=0) for part in np.split(sample, np.cumsum([*map(len, groups)])[:-1])
        )
        lit = (below > 0) & (inside > 0) & (above > 0)
        if lit.any():
            ratio = np.median(2 * inside[lit] / (below + above)[lit])
            verdicts.add("radiance" if ratio < deep else "reflectance" if ratio > shallow else None)
    return verdicts.pop() if len(verdicts) == 1 else None


def scale_to_reflectance(
    tile: xr.Dataset, image: Image, scaling: Scaling, wavelength: np.ndarray, given: float | None
) -> tuple[xr.Dataset, Scaling]:
    """The scaling to reflectance from 0 to 1: as given, as stated, or else by the size of the values."""
    bands = np.unique([np.abs(wavelength - centre).argmin() for centre in radiance_units.WINDOWS_NM])
    brightest = np.fmax.reduce(images.sample(image, scaling, bands.tolist()), axis=0)
    brightest = brightest[(brightest > 0) & (brightest != 65535) & (brightest != 32767)]
    typical, top = np.percentile(brightest, [50, 98]).tolist() if brightest.size else (0.0, 0.0)
    is_scaled = given is not None or (scaling.gain != 1).any()
    scale = 1.0 if is_scaled else stated_scale(envi.Header(str(image.file), image.tags))
    if scale is None:
        is_whole = image.dtype.kind != "f"
        in_per_cent = 2 < top <= (100 if is_whole else 150) and typical > 1.5
        scale = 0.01 if in_per_cent else 1e-4 if is_whole or typical > 2 else 1.0
        text = f"No scale is stated: a reflectance of 1 was taken to be stored as {1 / scale:g}."
        if scale == 0.01 or (scale == 1e-4 and 0 < top < 1000):  # Dark ground in finer steps looks alike.
            text += f" The brightest pixels then have {top * scale:.2g}. If that is wrong, set envi.scale."
            tile = records.warn(tile, text, code="reflectance_scale_doubtful", scale=scale)
        else:
            tile = records.note(tile, text, code="reflectance_scale_assumed", scale=scale)
    elif 0 < top * scale < 0.002:
        text = f"With the stated scale, the reflectance stays under {top * scale:.2g}. Check envi.scale."
        tile = records.warn(tile, text, code="reflectance_scale_doubtful", scale=scale)
    if typical * scale > 2:
        raise ProductError(
            f"{image.file} would have a typical reflectance of {typical * scale:.3g}. Set envi.scale to the "
            "reflectance of one count, such as 0.01 or 0.0001, or set envi.quantity=radiance."
        )
    return tile, replace(scaling, gain=scaling.gain * scale)


def stated_scale(header: envi.Header) -> float | None:
    """The reflectance of one count, if the header of a cube or a spectral library gives it."""
    worded = (units.reflectance(header.fields.get(key, "")) for key in (*_UNIT_KEYS, "description"))
    scale = next(filter(None, worded), None)
    factor = header.number("reflectance scale factor")
    if factor and 0 < factor < np.inf and (factor != 1 or scale is None):  # ENVI writes 1 unasked.
        return min(factor, 1 / factor)
    return scale
