"""Every level of a simulated datatake against what the simulator knows to be true."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import find_products
from enmap_nb.formats.instrument.truth import open_truth
from enmap_nb.geometry import earth
from enmap_nb.geometry.timescales import gps_to_utc
from enmap_nb.instrument import bands as instrument
from enmap_nb.instrument.facts import DETECTORS, LOST
from enmap_nb.matching import pyramid
from enmap_nb.model import band_index
from enmap_nb.scene.georeference import detector_bands, detector_models
from enmap_nb.validation import sampling
from enmap_nb.validation.radiometry import agreement

Truth = Mapping[str, xr.Dataset]
Tiles = Sequence[xr.Dataset]

BOX = 5  # pixels along the side of the boxes in which reflectance is compared
_BOXES = 6000  # in a datatake
_PLACE = ("longitude", "latitude", "height")


class Check(NamedTuple):
    """Metrics, and the details behind them by title; both are empty for a level that is not there."""

    metrics: dict[str, float]
    details: dict[str, xr.Dataset]


def open_run(sources: Sequence[Path]) -> tuple[Truth, dict[str, list[xr.Dataset]]]:
    """The truth by detector and the tiles by level, from the folders of one simulation and its products."""
    folders = sorted({path.parent for source in sources for path in source.rglob("vnir_000000.nc")})
    folders = [folder for folder in folders if not folder.parent.name.startswith(".")]
    named = ", ".join(map(str, sources))
    if len(folders) != 1:
        raise ProductError(
            f"{named} holds the truth of {len(folders)} simulations. "
            "Give the folder of one 'enmap-nb simulate', and that of its products."
        )
    products = [ref for source in sources for ref in find_products(source) if ref.level != "raw" and ref.tile]
    if not products:
        raise ProductError(f"{named} holds no product. Add the folder that 'enmap-nb process' wrote.")
    levels = {
        level: [ref.open() for ref in products if ref.level == level] for level in ("l0", "l1b", "l1c", "l2a")
    }
    return {detector: open_truth(folders[0], detector) for detector in DETECTORS}, levels


def _during(truth: Truth, tile: xr.Dataset, detector: str) -> tuple[xr.Dataset, np.ndarray]:
    """The truth of a tile's lines, and the positions among them of those with radiance and counts."""
    whole = truth[detector]
    if "line_time" in tile:
        times = gps_to_utc(tile["line_time"].sel(camera=detector).values)
    else:
        times = tile[f"frame_time_{detector.lower()}"].values
    frames = whole["time"].to_index().get_indexer(times, "nearest", tolerance=np.timedelta64(1, "ms"))
    if (frames < 0).any():
        raise ProductError(
            f"{tile.attrs.get('source', 'A tile')} was not made from this simulation: its times differ. "
            "Give the products of the simulated datatake only."
        )
    probed = np.flatnonzero(np.isin(frames, whole["probe"]))
    return whole.isel(line=frames).sel(probe=frames[probed]), probed


def check_l0(truth: Truth, tiles: Tiles) -> Check:
    """Are the counts those that left the detectors?"""
    compared = lost = wrong = 0
    for tile in tiles:
        for detector, bands in instrument.detector_slices(tile).items():
            true, probed = _during(truth, tile, detector)
            counts = tile["counts"][bands, probed].values
            compared += counts.size
            lost += int((counts == LOST).sum())
            wrong += int(((counts != true["counts"].values) & (counts != LOST)).sum())
    metrics: dict[str, float] = {
        "l0_counts_compared": compared,
        "l0_counts_lost": lost,
        "l0_counts_wrong": wrong,
    }
    return Check(metrics if tiles else {}, {})


def check_l1b(truth: Truth, tiles: Tiles) -> Check:
    """Radiance in the pixels that are not flagged, the masks, and where the RPCs place the pixels."""
    if not tiles:
        return Check({}, {})
    parts, misses = [], []
    for detector in DETECTORS:
        pairs = []
        for tile in tiles:
            true, probed = _during(truth, tile, detector)
            seen = (
                tile[["radiance", "pixel_mask"]].isel(band=detector_bands(tile)[detector], line=probed).load()
            )
            step = len(tiles) // 4 + 1
            pairs.append(
                np.stack([seen["radiance"].where(seen["pixel_mask"] == 0), true["radiance"]])[..., ::step]
            )
            misses.append(_rpc_misses(tile, true, detector))
        measured, reference = (
            xr.DataArray(side.reshape(len(side), -1), sampling.band_coords(seen), ("band", "sample"))
            for side in np.concatenate(pairs, axis=2)
        )
        terms = instrument.band_set().sel(band=true["band"].values)
        noise = np.sqrt((instrument.noise(terms, reference.values) ** 2).mean(axis=1))
        parts.append(agreement.by_band(measured, reference).assign(noise=("band", noise)))
    radiance = xr.concat(parts, "band")
    clear = radiance.isel(band=agreement.in_windows(radiance["wavelength"].values))
    metrics = {
        "l1b_gain_error_percent": 100 * float(clear["gain"].median() - 1),
        "l1b_worst_gain_error_percent": 100 * float(abs(clear["gain"] - 1).max()),
        "l1b_scatter_over_noise": float((clear["precision"] / clear["noise"]).median()),
        "l1b_geolocation_rmse_m": float(np.sqrt(np.mean(np.concatenate(misses) ** 2))),
    }
    return Check(metrics | _mask_scores(truth, tiles), {"radiance": radiance})


def _rpc_misses(tile: xr.Dataset, true: xr.Dataset, detector: str) -> np.ndarray:
    lon, lat, height = (true[name][::8, ::8].values for name in _PLACE)
    line, column = np.mgrid[: true.sizes["line"] : 8, : true.sizes["column"] : 8]
    stated = detector_models(tile)[detector][1].to_ground(line, column, height)
    return np.linalg.norm(
        earth.to_cartesian(*stated, height) - earth.to_cartesian(lon, lat, height), axis=-1
    ).ravel()


def _mask_scores(truth: Truth, tiles: Tiles) -> dict[str, float]:
    """Mixed pixels and the thin edges of clouds count for neither side."""
    tallies: dict[str, np.ndarray] = {}
    for tile in tiles:
        true, _ = _during(truth, tile, "VNIR")
        cloud, shadow = true["cloud_opacity"].values, true["shadow_opacity"].values
        clear = cloud == 0
        cases = {"cloud": (tile["cloud"] == 1, cloud > 0.9, clear)}
        water = _water(true)
        land = clear & (water == 0)
        cases["shadow"] = tile["cloud_shadow"] == 1, land & (shadow > 0.9), land & (shadow == 0)
        cases["water"] = tile["classes"] == 2, clear & (water > 0.99), land
        for name, (flagged, present, absent) in cases.items():
            for outcome, among in (("found", present), ("false", absent)):
                key = f"l1b_{name}_{outcome}_percent"
                tallies[key] = tallies.get(key, 0) + np.array([flagged.values[among].sum(), among.sum()])
    return {key: 100 * float(hits / total) for key, (hits, total) in tallies.items() if total}


def _water(true: xr.Dataset) -> np.ndarray:
    """The fraction of water; for a user's cube, which names no materials, what is dark in the infrared."""
    if "water" in true["material"]:
        return true["fractions"].sel(material="water").values
    infrared = xr.dot(
        true["spectra"][int(abs(true["channel"].values - 860).argmin())], true["fractions"], dim="material"
    )
    return np.clip((0.1 - infrared.values) / 0.07, 0, 1)


def check_l1c(truth: Truth, l1b: Tiles, tiles: Tiles) -> Check:
    """How far features on the map lie from their true place, measured on the image and not by its model.

    The map is read at the true position of each L1B pixel, and the result is matched against the L1B band.
    """
    sources = {tile.attrs["tile"]: tile for tile in l1b}
    metrics, details = {}, {}
    for detector in DETECTORS:
        found = [
            _displacements(truth, sources[t.attrs["tile"]], t, detector)
            for t in tiles
            if t.attrs["tile"] in sources
        ]
        if not found or not (points := xr.concat(found, "point")).sizes["point"]:
            continue
        name = f"l1c_{detector.lower()}"
        metrics[f"{name}_tie_points"] = float(points.sizes["point"])
        metrics[f"{name}_bias_pixels"] = float(np.hypot(points["along"].mean(), points["across"].mean()))
        metrics[f"{name}_rmse_pixels"] = float(np.sqrt((points["along"] ** 2 + points["across"] ** 2).mean()))
        details[detector] = points
    return Check(metrics, details)


def _displacements(truth: Truth, l1b: xr.Dataset, l1c: xr.Dataset, detector: str) -> xr.Dataset:
    true, _ = _during(truth, l1b, detector)
    bands = detector_bands(l1b)[detector]
    band = l1b["radiance"][bands[len(bands) // 2]]
    mapped = l1c["radiance"].isel(band=band_index(l1c, float(band["wavelength"])))
    back = sampling.values_at(
        mapped, *sampling.pixels_of(l1c, true["longitude"].values, true["latitude"].values)
    )
    matches = pyramid.match(band.values, back, search=16, points=300)
    layers = {"line": matches.reference[:, 0] + int(true["line"][0]), "column": matches.reference[:, 1]}
    layers |= {"along": matches.shift[:, 0], "across": matches.shift[:, 1]}
    return xr.Dataset({name: ("point", values) for name, values in layers.items()})


def check_l2a(truth: Truth, tiles: Tiles) -> Check:
    """Reflectance, aerosol and vapour in boxes of `BOX` × `BOX` pixels that are free of cloud and shadow."""
    if not tiles:
        return Check({}, {})
    boxes = xr.concat(
        [_boxes(truth, tile, _BOXES // len(tiles)) for tile in tiles],
        "sample",
        coords="minimal",
        compat="override",
    )
    metrics: dict[str, float] = {}
    details = {}
    for name, chosen in (("land", boxes["water"] == 0), ("water", boxes["water"] > 0.99)):
        if chosen.any():
            part = boxes.isel(sample=chosen.values)
            details[name] = agreement.by_band(part["reflectance"], part["true_reflectance"])
            figures = agreement.summary(details[name], f"l2a_{name}")
            metrics |= {key: value for key, value in figures.items() if "gain" not in key}
    for name in ("aot550", "water_vapour"):
        error = (boxes[name] - boxes[f"true_{name}"]).where(boxes["water"] == 0)
        metrics |= {
            f"l2a_{name}_bias": float(error.mean()),
            f"l2a_{name}_rmse": float(np.sqrt((error**2).mean())),
        }
    details["boxes"] = boxes.drop_dims("band")
    return Check(metrics, details)


def _boxes(truth: Truth, tile: xr.Dataset, most: int) -> xr.Dataset:
    true, _ = _during(truth, tile, "VNIR")
    stride = max(BOX, int(np.sqrt(true["height"].size / most)))
    corners = np.mgrid[: true.sizes["line"] - BOX : stride, : true.sizes["column"] - BOX : stride].reshape(
        2, -1, 1
    )
    line, column = corners + np.mgrid[:BOX, :BOX].reshape(2, 1, -1)
    shaded = true["cloud_opacity"] + true["shadow_opacity"] + (1 - true["sunlit"])
    clear = shaded.values[line, column].max(axis=1) < 1e-3
    line, column = line[clear], column[clear]
    lon, lat, height = (true[name].values[line, column] for name in _PLACE)
    pixels = sampling.pixels_of(tile, lon, lat, height)

    channels = abs(tile["wavelength"].values[:, None] - true["channel"].values).argmin(axis=1)
    fractions = np.array([layer.values[line, column].mean(axis=1) for layer in true["fractions"].load()])
    reflectance = sampling.values_at(tile["reflectance"], *pixels).mean(axis=-1)
    reflectance[~tile["good_band"].values] = np.nan
    boxes = xr.Dataset(coords=sampling.band_coords(tile))
    boxes["reflectance"] = ("band", "sample"), reflectance
    boxes["true_reflectance"] = ("band", "sample"), true["spectra"].values[channels] @ fractions
    boxes["water"] = "sample", _water(true)[line, column].mean(axis=1)
    for name in ("aot550", "water_vapour"):
        boxes[name] = "sample", sampling.values_at(tile[name], *pixels).mean(axis=-1)
        boxes[f"true_{name}"] = "sample", true[name].values[line, column].mean(axis=1)
    return boxes
