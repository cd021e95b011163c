"""Where two detectors see the same wavelengths: the step between them, and which of them to keep.

These are plain functions of any tile of reflectance, DLR's too, and they leave a lazy tile lazy.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import dask
import numpy as np
import xarray as xr

from enmap_nb.errors import ParameterError
from enmap_nb.model import BANDS_PER_BLOCK, good_bands
from enmap_nb.records import has_finding, note, warn
from enmap_nb.scene import defects, points
from enmap_nb.scene.grid import thinned
from enmap_nb.sensors import sensor_of

CHOICES = ("both", "vnir", "swir", "blend")
ATTRIBUTE = "detector_overlap"
SIDE = 100  # pixels that are sampled
DARKEST = 0.05  # reflectance
LEAST, LARGEST = 0.005, 0.2  # the steps that are levelled
FADE = 150.0  # nm below the overlap
LEVELLED = "detectors_levelled"


@dataclass(frozen=True)
class Step:
    """The SWIR's reflectance over the VNIR's, less one [1]."""

    size: float
    """The median over pixels, in the upper half of the overlap: clear of the vapour band at 940 nm."""
    quartiles: tuple[float, float]
    pixels: int
    wavelength: list[float]
    """The VNIR's bands in the overlap [nm]."""
    by_band: list[float]


def span_of(tile: xr.Dataset) -> tuple[float, float] | None:
    """The wavelengths [nm] between which both detectors have bands; None if they do not overlap."""
    if ATTRIBUTE in tile.attrs:  # It holds for a selection of bands too.
        return tuple(json.loads(tile.attrs[ATTRIBUTE])["span"])
    wavelength, half = tile["wavelength"].values, tile["fwhm"].values / 2
    swir = _is_swir(tile)
    if swir.all() or not swir.any() or wavelength[swir].min() > wavelength[~swir].max():
        return None
    return float((wavelength - half)[swir].min()), float((wavelength + half)[~swir].max())


def shared_bands(tile: xr.Dataset) -> np.ndarray:
    """Positions of the bands that `measure` needs: those in the overlap, and the SWIR's next."""
    low, high = span_of(tile) or (np.inf, -np.inf)
    wavelength = tile["wavelength"].values
    return np.flatnonzero((wavelength >= low) & (wavelength <= high + 1.5 * tile["fwhm"].values))


def measure(tiles: xr.Dataset | Sequence[xr.Dataset]) -> Step | None:
    """The step in a sample of bright, cloudless pixels; None without them, or without an overlap.

    The SWIR is interpolated linearly to the VNIR's centres, so the ground is taken to be smooth there.
    """
    tiles = [points.as_image(tile) for tile in ([tiles] if isinstance(tiles, xr.Dataset) else tiles)]
    bands = shared_bands(tiles[0])
    own, below, above, share = _partners(part := tiles[0].isel(band=bands))
    both = np.isfinite(share) & good_bands(part)[own]
    if not both.any():
        return None
    spectra = np.hstack([_sample(tile, bands) for tile in tiles])
    vnir = spectra[own[both]]
    swir = (spectra[below] + share[:, None] * (spectra[above] - spectra[below]))[both]
    known = np.isfinite(vnir + swir)
    filled = known.sum(axis=1) > 0.5 * known.sum(axis=1).max()
    bright = (np.minimum(vnir, swir)[filled] > DARKEST).all(axis=0)
    if not filled.any() or not bright.any():
        return None
    steps = swir[filled][:, bright] / vnir[filled][:, bright] - 1
    wavelength = part["wavelength"].values[own[both][filled]]
    upper = steps[wavelength >= np.median(wavelength)]
    low, size, high = np.percentile(np.median(upper, axis=0), [25, 50, 75]).round(5).tolist()
    by_band = np.median(steps, axis=1).round(5).tolist()
    return Step(size, (low, high), int(bright.sum()), wavelength.tolist(), by_band)


def report(tile: xr.Dataset, step: Step | None) -> xr.Dataset:
    """The tile with the step as a finding, as `detector_step_percent`, and in full for `stored`."""
    if (span := span_of(tile)) is None:
        return tile
    tile = tile.assign_attrs({ATTRIBUTE: json.dumps({"span": span, "step": step and asdict(step)})})
    if step is None:
        text = "No bright ground was seen by both detectors, so the step between them is not known."
        return note(tile, text, code="detector_step_not_measured")
    first, second = sensor_of(tile).detectors
    percent = round(100 * step.size, 2)
    text = f"Where the detectors overlap, the {second}'s reflectance is {percent:+.1f} % from the {first}'s."
    tile = tile.assign_attrs(detector_step_percent=percent)
    if abs(step.size) > LARGEST:
        return warn(tile, f"{text} Check the calibration.", code="detector_step", percent=percent)
    return note(tile, text, code="detector_step", percent=percent)


def stored(tile: xr.Dataset) -> Step | None:
    """The step that `report` left in the tile."""
    step = json.loads(tile.attrs.get(ATTRIBUTE, "{}")).get("step")
    return step and Step(**step | {"quartiles": tuple(step["quartiles"])})


def level(tile: xr.Dataset, step: Step | None) -> xr.Dataset:
    """Scale the VNIR's bands in the overlap to the SWIR, and fade that out over 150 nm below it.

    The SWIR is left alone: in real data it continues the VNIR's spectrum from 900 nm, while the VNIR's last
    bands sag. Which of them is right is not measured, so the change is added to the uncertainty.
    """
    if has_finding(tile, LEVELLED):
        return tile
    span = span_of(tile)
    if step is None or span is None or (reason := _doubt(step)):
        reason = reason if step and span else "it could not be measured"
        say = note if step is None or abs(step.size) < LEAST else warn
        return say(
            tile, f"The step between the detectors was not levelled: {reason}.", code="step_not_levelled"
        )
    change = xr.Variable("band", (_change(step, span, tile["wavelength"]) * ~_is_swir(tile)).astype("f4"))
    reflectance = tile["reflectance"].variable
    new = {"reflectance": reflectance * (1 + change)}
    if "reflectance_uncertainty" in tile:
        sigma = tile["reflectance_uncertainty"].variable
        new["reflectance_uncertainty"] = np.hypot(sigma * (1 + change), reflectance * change)  # type: ignore[assignment]
    if "water_reflectance" in tile:
        factor = xr.Variable("water_band", (1 + _change(step, span, tile["water_wavelength"])).astype("f4"))
        new["water_reflectance"] = tile["water_reflectance"].variable * factor
    text = (
        f"The step between the detectors was levelled, by scaling the VNIR from {span[0] - FADE:.0f} nm on."
    )
    return note(_replaced(tile, new), text, code=LEVELLED, percent=100 * step.size)


def kept_bands(tile: xr.Dataset, choice: str) -> np.ndarray:
    """Which bands remain (a mask) with one of the `CHOICES`. Only the bands' coordinates are read."""
    if (choice := str(choice).lower()) not in CHOICES:
        raise ParameterError(f"overlap = {choice!r}: choose one of {', '.join(CHOICES)}.")
    wavelength = tile["wavelength"].values
    if choice == "both" or (span := span_of(tile)) is None:
        return np.ones(len(wavelength), bool)
    return (wavelength < span[0]) | (wavelength > span[1]) | (_is_swir(tile) == (choice == "swir"))


def keep(tile: xr.Dataset, choice: str) -> xr.Dataset:
    """The tile with `both` detectors' bands in the overlap, the `vnir`'s, the `swir`'s, or a `blend`.

    A blend lies on the VNIR's bands. The SWIR's weight rises linearly over the overlap, and is 1 or 0 where
    only one detector has data. Uncertainties are blended linearly, as for errors that the two share, and a
    sample is flagged if one of its sources is. The bands keep their numbers.
    """
    dropped, choice = ~kept_bands(tile, choice), choice.lower()
    if choice == "both":
        return tile
    if (span := span_of(tile)) is None:
        text = f"No two detectors overlap in these bands, so overlap={choice} changes nothing."
        return note(tile, text, code="no_overlap")
    wavelength = tile["wavelength"].values
    if not dropped.any():
        return tile
    tile = (_blended(tile, span) if choice == "blend" else tile).isel(band=np.flatnonzero(~dropped))
    if "water_band" in tile.dims:
        gone = np.isin(tile["water_wavelength"].values, wavelength[dropped])
        tile = tile.isel(water_band=np.flatnonzero(~gone)) if gone.any() else tile
    for name in _cubes(tile):
        if tile[name].chunks:
            tile[name] = tile[name].chunk(band=BANDS_PER_BLOCK)
    kept = (
        "a blend of both detectors"
        if choice == "blend"
        else f"the {sensor_of(tile).detectors[choice == 'swir']} alone"
    )
    text = f"From {span[0]:.0f} to {span[1]:.0f} nm the product holds {kept}."
    return note(tile, text, code="overlap_chosen", choice=choice, bands_dropped=int(dropped.sum()))


def _is_swir(tile: xr.Dataset) -> np.ndarray:
    return sensor_of(tile).detector_index(tile) > 0


def _cubes(tile: xr.Dataset) -> list[str]:
    return [name for name in ("reflectance", "reflectance_uncertainty", "pixel_mask") if name in tile]


def _change(step: Step, span: tuple[float, float], centres: xr.DataArray) -> np.ndarray:
    """What levelling adds to the VNIR's bands at these centres [nm], relative."""
    wavelength, steps = centres.values, np.clip(step.by_band, -LARGEST, LARGEST)
    fading = np.median(steps[:3]) * np.clip(1 - (span[0] - wavelength) / FADE, 0, 1) ** 2
    return np.where(wavelength < span[0], fading, np.interp(wavelength, step.wavelength, steps))


def _doubt(step: Step) -> str:
    """Why the step must not be levelled, if it must not."""
    upper = np.array(step.by_band)[np.array(step.wavelength) >= np.median(step.wavelength)]
    if abs(step.size) < LEAST:
        return f"it is under {100 * LEAST:g} %"
    if abs(step.size) > LARGEST:
        return f"{100 * step.size:+.0f} % is more than an error of calibration"
    if np.prod(step.quartiles) <= 0 or np.mean(upper * step.size > 0) < 0.75:
        return "the pixels or the bands do not agree on its sign"
    return ""


def _partners(tile: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The VNIR's bands in the overlap, the good SWIR bands below and above each, and the upper one's share.

    The share is NaN where those two are not neighbours.
    """
    low, _ = span_of(tile) or (np.inf, np.inf)
    wavelength, fwhm, swir = tile["wavelength"].values, tile["fwhm"].values, _is_swir(tile)
    order = np.argsort(wavelength, kind="stable")
    own, others = order[(~swir & (wavelength >= low))[order]], order[(swir & good_bands(tile))[order]]
    if len(others) < 2:
        return own, own, own, np.full(len(own), np.nan)
    upper = np.searchsorted(wavelength[others], wavelength[own]).clip(1, len(others) - 1)
    below, above = others[upper - 1], others[upper]
    apart = wavelength[above] - wavelength[below]
    share = (wavelength[own] - wavelength[below]) / apart
    return (
        own,
        below,
        above,
        np.where((apart < 2 * fwhm[above]) & (abs(share - 0.5) <= 1), share.clip(0, 1), np.nan),
    )


def _sample(tile: xr.Dataset, bands: np.ndarray) -> np.ndarray:
    """Spectra (band, pixel) in these bands, of pixels that are neither cloudy nor unreliable."""
    unusable = defects.unreliable(tile, bands)
    unusable = unusable | (tile["cloud"] == 1) if "cloud" in tile else unusable
    cube = thinned(tile["reflectance"], SIDE).isel(band=bands).transpose("band", *unusable.dims)
    spectra, left_out = dask.compute(cube.data, thinned(unusable, SIDE).data)
    return spectra[:, ~left_out].astype(float)


def _blended(tile: xr.Dataset, span: tuple[float, float]) -> xr.Dataset:
    own, below, above, share = _partners(tile)
    own, below, above, share = (values[np.isfinite(share)] for values in (own, below, above, share))
    good = good_bands(tile).copy()
    rising = np.where(good[own], (tile["wavelength"].values[own] - span[0]) / (span[1] - span[0]), 1)
    upper, weight = (xr.Variable("band", values.astype("f4")) for values in (share, rising))

    def sources(name: str) -> list[xr.Variable]:
        return [tile[name].variable.isel(band=bands) for bands in (own, below, above)]

    vnir, lower, higher = sources("reflectance")
    has_swir = (lower + higher).notnull()
    weight = xr.where(has_swir, xr.where(vnir.notnull(), weight, np.float32(1)), np.float32(0))
    new, order = {}, np.arange(len(good))
    order[own] = len(good) + np.arange(len(own))
    for name in _cubes(tile):
        vnir, lower, higher = sources(name)
        if name == "pixel_mask":
            swir = np.maximum(lower, higher)
            mixed = np.maximum(vnir, swir)
        else:
            swir = lower + upper * (higher - lower)
            mixed = vnir + weight * (swir - vnir)
        mixed = xr.where(weight == 0, vnir, xr.where(weight == 1, swir, mixed))
        whole = tile[name].variable
        new[name] = xr.Variable.concat([whole, mixed.transpose(*whole.dims)], "band").isel(band=order)
    good[own] = True
    tile = _replaced(tile, new)
    return (
        tile.assign_coords(good_band=tile["good_band"].variable.copy(data=good))
        if "good_band" in tile.coords
        else tile
    )


def _replaced(tile: xr.Dataset, new: dict[str, xr.Variable]) -> xr.Dataset:
    """The tile with new values under the old attributes and encodings."""
    old = {name: tile[name].variable for name in new}
    return tile.assign({name: old[name].copy(data=new[name].transpose(*old[name].dims).data) for name in new})
