"""Quality control of a product: a flag image, metrics, an uncertainty budget and one rating with its reasons.

`assess` is meant for a tile as it is stored (`formats.write_product(..., review=assess)`), since it reads
the whole cube. `docs/quality.md` defines each flag and metric.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb import model, portable, records
from enmap_nb.formats.products import ENMAP, RATINGS, sensor_name, without_empty_bands
from enmap_nb.scene import grid
from enmap_nb.scene.quality import measures
from enmap_nb.scene.quality.survey import Survey, survey

# Bit 0 comes first.
FLAGS = {
    "no_data": "no band has a value",
    "incomplete": "some usable bands have no value",
    "defective": "more than 5 % of the usable bands are defective in the pixel mask",
    "saturated": "a band was saturated",
    "interpolated": "a band was filled in from its neighbours",
    "artefact": "the test flags mark an artefact",
    "implausible": "more than 5 % of the usable bands have values that no sunlit surface gives",
    "cloud": "cloud",
    "cloud_shadow": "shadow of a cloud",
    "haze": "haze",
    "cirrus": "cirrus",
    "snow": "snow",
    "reduced_quality": "the test flags rate the pixel as reduced",
    "low_quality": "the test flags rate the pixel as low, or as not produced",
}
SHARE_OF_BANDS = 0.05
# Where the signal-to-noise ratio is quoted [nm].
REFERENCE_NM = (495, 2200)
# What the mission promises of calibration (Storch et al. 2008) and of pointing (Palubinskas et al. 2017).
RADIOMETRIC_PERCENT, SPECTRAL_NM, UNREFINED_M = 5.0, 0.5, 100.0

_TEST_FLAG_BITS = {"interpolated": 4 | 8, "saturated": 16 | 32, "artefact": 64 | 128}
_MASKS = ("cloud", "cloud_shadow", "haze", "cirrus", "snow")
_LEAST_SNR_FOR_STRIPES = 10


@dataclass(frozen=True)
class Limit:
    """Above `reduced` or `low`, a metric lowers the rating."""

    reduced: float
    low: float
    finding: str


LIMITS = {
    "sun_zenith_deg": Limit(60, 75, "The sun is {:.0f}° from the zenith"),
    "cloud_percent": Limit(25, 75, "Cloud covers {:.0f} % of the pixels"),
    "saturated_percent": Limit(5, 25, "{:.0f} % of the pixels have a saturated band"),
    "incomplete_percent": Limit(25, 60, "{:.0f} % of the pixels lack some bands"),
    "implausible_percent": Limit(5, 25, "{:.0f} % of the pixels have implausible values"),
    "defective_samples_percent": Limit(5, 25, "{:.0f} % of the samples are defective"),
    "reduced_quality_percent": Limit(50, 100, "The test flags rate {:.0f} % of the pixels as reduced"),
    "low_quality_percent": Limit(25, 60, "The test flags rate {:.0f} % of the pixels as low"),
    "empty_bands_percent": Limit(10, 50, "{:.0f} % of the good bands are empty"),
    "stripes_percent": Limit(1, 3, "Stripes are {:.1f} % of the signal"),
    "geolocation_rmse_m": Limit(30, 100, "Check points are {:.0f} m off along each axis"),
}


def assess(tile: xr.Dataset) -> xr.Dataset:
    """Add `quality_flags`, `band_noise`, `detector_map` if columns are known, and attribute `quality`.

    Empty bands become bad bands.
    """
    tile = portable.restore(tile)
    raised = {name: np.asarray(flag) for name, flag in _inherited_flags(tile).items()}
    shape = grid.grid_shape(tile)
    clear = tile["classes"].values != model.BACKGROUND if "classes" in tile else np.ones(shape, bool)
    found = survey(tile, clear & ~raised.get("cloud", np.False_))
    seen, bands = found.valid > 0, int(found.usable.sum())
    raised |= {
        "incomplete": found.valid < bands,
        "defective": found.defective > SHARE_OF_BANDS * bands,
        "implausible": found.implausible > SHARE_OF_BANDS * bands,
    }
    tile = _with_flags(tile, {name: flag & seen for name, flag in raised.items()} | {"no_data": ~seen})
    metrics = _scene_metrics(tile, list(raised))
    tile, metrics["empty_bands_percent"] = _mark_empty(tile, found.empty)
    if "pixel_mask" in tile and seen.any():
        metrics["defective_samples_percent"] = 100 * found.defective[seen].mean() / bands
    tile, measured = _measure(tile, found)
    metrics = _rounded(metrics | measured)
    rating, reasons = rate(metrics, tile.attrs.get("warnings", []))
    verdict = {"level": tile.attrs["level"], "rating": rating, "reasons": reasons, "metrics": metrics}
    return portable.prepare(tile.assign_attrs(quality=verdict | {"budget": _budget(tile, metrics, seen)}))


def _mark_empty(tile: xr.Dataset, empty: np.ndarray) -> tuple[xr.Dataset, float]:
    """Also returns the share of good bands that were found empty [%], here or at an earlier level."""
    good = model.good_bands(tile).astype(bool)
    shares = [found.values["percent"] for found in records.findings(tile) if found.code == "empty_bands"]
    if count := int((empty & good).sum()):
        shares.append(100 * count / int(good.sum()))
        text = f"Bands that hold no value are marked as bad: {count} of {good.sum()}."
        tile = records.note(tile, text, code="empty_bands", count=count, percent=shares[-1])
    return without_empty_bands(tile, empty), max(shares, default=0.0)


def flag_raw(tile: xr.Dataset) -> xr.Dataset:
    """Add a lazy `quality_flags` to an L0 tile, from its lost packets and its first masks."""
    lost = tile["lost"].variable.set_dims({dim: tile.sizes[dim] for dim in (*tile["lost"].dims, "column")})
    no_data, incomplete = lost.all("band").data, lost.any("band").data
    return _with_flags(tile, _inherited_flags(tile) | {"no_data": no_data, "incomplete": incomplete})


def verdict_of(tile: xr.Dataset) -> dict[str, Any] | None:
    """A stored tile's rating, reasons and metrics; None if it has not been through quality control."""
    if "quality" in tile.attrs or "quality_flags" not in tile:
        return tile.attrs.get("quality")
    metrics = _rounded(_scene_metrics(tile, ["incomplete", *_inherited_flags(tile)]))
    rating, reasons = rate(metrics, tile.attrs.get("warnings", []))
    return {"rating": rating, "reasons": reasons, "metrics": metrics, "budget": []}


def rate(metrics: Mapping[str, float], warnings: Sequence[str]) -> tuple[str, list[str]]:
    """The worst rating that a metric earns, with a sentence for each that is not nominal."""
    findings = []
    if metrics.get("pixels") == 0:
        findings.append((2, "No pixel has data."))
    if rank := min(int(metrics.get("dlr_overall_quality", 0)), 2):
        findings.append((rank, f"DLR rates the quality of this tile as {RATINGS[rank]}."))
    for name, limit in LIMITS.items():
        if (value := metrics.get(name, -np.inf)) > limit.reduced:
            rank, bound = (2, limit.low) if value > limit.low else (1, limit.reduced)
            findings.append((rank, f"{limit.finding.format(value)} ({RATINGS[rank]} above {bound:g})."))
    worst = max([rank for rank, _ in findings] + [1 if warnings else 0])
    return RATINGS[worst], [text for _, text in sorted(findings, key=lambda finding: -finding[0])] + list(
        warnings
    )


def summarise(tiles: Sequence[xr.Dataset], warnings: Sequence[str] = ()) -> dict[str, Any]:
    """The worst rating of some stored tiles as `quality`, and the means of their metrics by pixels."""
    verdicts = [verdict for tile in tiles if (verdict := verdict_of(tile))]
    if not verdicts:
        return {}
    ranks = [RATINGS.index(verdict["rating"]) for verdict in verdicts]
    summary: dict[str, Any] = {"quality": RATINGS[max(*ranks, 1 if warnings else 0)]}
    metrics = [verdict["metrics"] for verdict in verdicts]
    for name in dict.fromkeys(name for own in metrics for name in own if name != "pixels"):
        values, weights = zip(*((own[name], own["pixels"] + 1e-9) for own in metrics if name in own))
        summary[name] = float(np.average(values, weights=weights))
    return summary


def _inherited_flags(tile: xr.Dataset) -> dict[str, Any]:
    """What the tile's own layers say."""
    flags = {name: tile[name].data != 0 for name in _MASKS if name in tile}
    tests = [tile[name].data for name in ("test_flags", "test_flags_vnir", "test_flags_swir") if name in tile]
    if tests:
        flags |= {name: ((tests[0] | tests[-1]) & bits) != 0 for name, bits in _TEST_FLAG_BITS.items()}
        overall = np.maximum(tests[0] & 3, tests[-1] & 3)
        flags |= {"reduced_quality": overall == 1, "low_quality": overall > 1}
    return flags


def _with_flags(tile: xr.Dataset, raised: Mapping[str, Any]) -> xr.Dataset:
    bits = sum(raised[name].astype(np.uint16) << bit for bit, name in enumerate(FLAGS) if name in raised)
    attrs = {
        "long_name": "quality flags",
        "flag_masks": (1 << np.arange(len(FLAGS))).astype(np.uint16),
        "flag_meanings": " ".join(FLAGS),
    }
    return tile.assign(quality_flags=(model.grid_dims(tile), bits, attrs))


def is_raised(flags: Any, name: str) -> Any:
    """Where one flag of a `quality_flags` array is set."""
    return (flags & (1 << list(FLAGS).index(name))) != 0


def _scene_metrics(tile: xr.Dataset, tested: Sequence[str]) -> dict[str, float]:
    flags = tile["quality_flags"].values
    flags = flags[~is_raised(flags, "no_data")]
    metrics = {"pixels": float(flags.size), "sun_zenith_deg": grid.typical(tile, "sun_zenith")}
    if flags.size:
        metrics |= {
            f"{name}_percent": 100 * is_raised(flags, name).mean() for name in FLAGS if name in tested
        }
    return metrics | {
        name: tile.attrs.get(name, np.nan)
        for name in ("geolocation_rmse_m", "spectral_shift_nm", "dlr_overall_quality")
    }


def _rounded(metrics: Mapping[str, float]) -> dict[str, float]:
    """Four digits of what could be measured."""
    known = {name: float(value) for name, value in metrics.items() if np.isfinite(value)}
    return {name: value if name == "pixels" else float(f"{value:.4g}") for name, value in known.items()}


def _measure(tile: xr.Dataset, found: Survey) -> tuple[xr.Dataset, dict[str, float]]:
    """Noise, stripes, dead elements and smile."""
    wavelength, units = tile["wavelength"].values, model.cube(tile).attrs.get("units", "1")
    detector_map = np.where(found.usable[:, None], found.detector_map, np.nan)
    noise, stripes = np.full((2, len(wavelength)), np.nan)
    lines = np.maximum(np.median(found.counts, axis=1), 1) if found.counts.size else np.ones(len(noise))
    for detector in np.unique(tile["detector"].values):
        own = np.flatnonzero((tile["detector"].values == detector) & found.usable)
        noise[own] = measures.noise(found.pairs[own])
        stripes[own] = measures.stripes(detector_map[own], noise[own] / np.sqrt(lines[own]))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.array([_median(pair) for pair in found.pairs]) / noise
    metrics = {"stripes_percent": 100 * _median(stripes[ratio > _LEAST_SNR_FOR_STRIPES])}
    for centre in REFERENCE_NM:
        metrics[f"snr_{centre}nm"] = _median(ratio[np.abs(wavelength - centre) < 15])
    noise_attrs = {"long_name": "noise estimated from the image, one sigma", "units": units}
    tile = tile.assign(band_noise=("band", noise.astype(np.float32), noise_attrs))
    if (seen := found.counts[found.usable] > 0).any():
        map_attrs = {"long_name": "mean of each detector element along the track", "units": units}
        tile = tile.drop_vars("detector_map", errors="ignore")
        tile["detector_map"] = ("band", "detector_column"), found.detector_map.astype(np.float32), map_attrs
        # An element is dead if it is always flagged, or gives nothing where the other bands do.
        flagged = (found.defects >= 0.9 * found.counts)[found.usable]
        metrics["dead_elements_percent"] = 100 * flagged[:, seen.any(axis=0)].mean()
        air_mass = 1 + 1 / np.cos(np.radians(min(grid.typical(tile, "sun_zenith", 30.0), 80)))
        shifts = measures.smile(detector_map, wavelength, tile["fwhm"].values, air_mass)
        metrics["smile_760nm_range_nm"] = np.fmax.reduce(shifts) - np.fmin.reduce(shifts)
    return tile, metrics


def _median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def _budget(tile: xr.Dataset, metrics: Mapping[str, float], seen: np.ndarray) -> list[dict[str, Any]]:
    """Each known term of the uncertainty, with its unit and where it comes from."""
    terms = []
    is_enmap = sensor_name(tile) == ENMAP
    if is_enmap:
        terms.append(("radiometric calibration", RADIOMETRIC_PERCENT, "%", "mission requirement"))
        terms.append(("spectral calibration", SPECTRAL_NM, "nm", "mission requirement"))
    if "spectral_shift_nm" in metrics:
        terms.append(("spectral shift", metrics["spectral_shift_nm"], "nm", "measured at the oxygen band"))
    for centre in REFERENCE_NM:
        if (ratio := metrics.get(f"snr_{centre}nm", 0)) > 0:
            terms.append((f"noise at {centre} nm", 100 / ratio, "%", "measured in the image"))
            if is_enmap and "radiance" in tile:
                total = np.hypot(
                    np.hypot(RADIOMETRIC_PERCENT, 100 / ratio), metrics.get("stripes_percent", 0)
                )
                terms.append(
                    (f"radiance at {centre} nm", total, "%", "calibration, noise and stripes combined")
                )
    if "stripes_percent" in metrics:
        terms.append(("stripes", metrics["stripes_percent"], "%", "measured in the image"))
    if "reflectance_uncertainty" in tile:
        for band in dict.fromkeys(model.band_index(tile, centre) for centre in (495, 860, 1650, 2200)):
            typical = _median(tile["reflectance_uncertainty"].isel(band=band).values[seen])
            name = f"reflectance at {float(tile['wavelength'][band]):.0f} nm"
            terms.append((name, typical, "1", "median of the product's uncertainty, all terms combined"))
    if "geolocation_rmse_m" in metrics:
        terms.append(("geolocation", metrics["geolocation_rmse_m"], "m", "check points, along each axis"))
    elif "rpc" in tile:
        terms.append(
            ("geolocation", UNREFINED_M, "m", "mission requirement; not checked against a reference")
        )
    return [
        {"term": term, "value": float(f"{value:.3g}"), "unit": unit, "basis": basis}
        for term, value, unit, basis in terms
        if np.isfinite(value)
    ]
