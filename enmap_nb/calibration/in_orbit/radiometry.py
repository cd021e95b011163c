"""The sun diffuser and the lamps: has the response changed, and do both say so?"""

import numpy as np
import xarray as xr

from enmap_nb.calibration.in_orbit import frames
from enmap_nb.calibration.in_orbit.frames import Result
from enmap_nb.geometry import sun
from enmap_nb.instrument import sources
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.records import Finding

SUN_LIMIT = 0.01  # a stable instrument repeats the sun's measurement within this
SETTLED = 0.001  # a lamp has burnt in once it stays this close to its final brightness
SHORTEST_STEADY = 2.0  # s, and a quarter of the time that it is on
STRIPE_LIMIT = 0.002


def lamps(tile: xr.Dataset, tables: xr.Dataset) -> Result:
    """Compare the lamps, after their burn-in, with their reference. Alone this changes no table.

    The metrics are in per cent. Assumes that the lamps light the slit evenly.

    Storch et al. (2008), The future spaceborne hyperspectral imager EnMAP, section 2.
    """
    lit = frames.lit_lines(tile)
    ratio = frames.radiance(tile, tables, lit) / sources.lamp_radiance(tables)[:, None].astype(np.float32)
    # Against each band's own end, so that a frame with lost bands is no darker.
    by_frame = frames.mean(ratio, 2)
    last = max(lit.sum() // 8, 1)
    brightness = frames.mean(by_frame / frames.mean(by_frame[:, -last:], 1)[:, None], 0)
    unsettled = np.flatnonzero(np.abs(brightness - 1) > SETTLED)
    first = unsettled.max(initial=-1) + 1
    times = tile["line_time"].values[0, lit]
    data = xr.Dataset({"brightness": ("frame", brightness), "seconds": ("frame", times - times[0])})
    if first == times.size or times[-1] - times[first] < max((times[-1] - times[0]) / 4, SHORTEST_STEADY):
        text = "The lamps had not settled by the end of their datatake."
        return Result(tables, [], data=data, findings=[Finding("lamps_unsteady", "warning", text)])

    data["ratio"] = frames.by_band(frames.mean(ratio[:, first:], 1), tables)
    changes = _by_detector(frames.mean(data["ratio"].values, 1) - 1, tables)
    evidence = (
        f"Lamps: after {first} frames of burn-in, {changes['VNIR']:+.2f} % (VNIR) and "
        f"{changes['SWIR']:+.2f} % (SWIR) from their reference."
    )
    metrics = {f"{name.lower()}_lamp_percent": change for name, change in changes.items()}
    return Result(tables, [evidence], metrics, data)


def diffuser(tile: xr.Dataset, tables: xr.Dataset, lamp: Result | None) -> Result:
    """Compare the sunlit diffuser with its predicted radiance, and propose what the `lamp` confirms.

    A detector's coefficients change if the sun deviates by more than 1 % in any band, and the lamps deviate
    about as much.

    The prediction is L = E ρ cos(i) / (π d²) [mW m-2 sr-1 nm-1], for the solar irradiance E at 1 au, the
    diffuser's reflectance ρ, the incidence i and the sun's distance d [au]. Assumes a Lambertian diffuser.

    Storch et al. (2008), The future spaceborne hyperspectral imager EnMAP, section 2.
    """
    known = np.isfinite(tile["sun_incidence"].values)
    times, angles = (tile[name].values[known] for name in ("housekeeping_time", "sun_incidence"))
    frame_times = tile["line_time"].values[0]
    incidence = np.interp(frame_times, times, angles) if known.any() else np.nan * frame_times
    lines = frames.lit_lines(tile) & (
        np.abs(incidence - sources.DIFFUSER_INCIDENCE) <= sources.DIFFUSER_LATITUDE
    )
    if not lines.any():
        text = "In no frame was the sun within 2° of the diffuser's 45°."
        return Result(tables, [], findings=[Finding("diffuser_not_lit", "warning", text)])
    distance = float(sun.distance(tile.attrs["datatake_start"]))
    cosine = np.cos(np.radians(incidence[lines])).astype(np.float32)[:, None]
    ratio = frames.mean(frames.radiance(tile, tables, lines) / cosine, 1) / sources.diffuser_radiance(
        tables, distance
    )
    gain = frames.mean(ratio, 1)
    data = xr.Dataset({"ratio": frames.by_band(ratio, tables)})
    lamp_ratio = lamp.data["ratio"].values if lamp and "ratio" in lamp.data else np.full(ratio.shape, np.nan)

    evidence = [f"Sun: {lines.sum()} frames with the right incidence, at {distance:.4f} au."]
    findings, metrics = [], {}
    coefficient, pattern = tables["coefficient"].copy(deep=True), tables["non_uniformity"].copy(deep=True)
    for name, bands in detector_slices(tables).items():
        change = metrics[f"{name.lower()}_sun_percent"] = _by_detector(gain - 1, tables)[name]
        said = f"Sun, {name}: {change:+.2f} % from the tables"
        beyond = np.abs(gain[bands] - 1) > SUN_LIMIT
        lamp_gain = frames.mean(lamp_ratio[bands], 1)
        if not beyond.any():
            aged = frames.mean(lamp_gain - gain[bands], 0) < -SUN_LIMIT
            evidence.append(
                f"{said}, within 1 % in every band." + " So it is the lamps that have aged." * bool(aged)
            )
        elif _confirms(lamp_gain[beyond] - 1, gain[bands][beyond] - 1):
            evidence.append(f"{said}, beyond 1 % in {beyond.sum()} bands. The lamps confirm it.")
            coefficient.values[bands] /= np.nan_to_num(gain[bands], nan=1 + change / 100)
        else:
            text = (
                f"{said}, but no lamp measurement confirms it, so the coefficients stay. "
                "The diffuser or the telescope may have changed; compare with a ground site."
            )
            findings.append(
                Finding("sun_unconfirmed", "warning", text, {"detector": name, "percent": change})
            )
        stripes = ratio[bands] / gain[bands, None] - 1
        lamp_stripes = lamp_ratio[bands] / lamp_gain[:, None] - 1
        # What the two sources share is the detector's; noise and their own patterns are not.
        shared = np.sqrt(np.fmax(frames.mean(stripes * lamp_stripes, (0, 1)), 0))
        if shared > STRIPE_LIMIT:
            evidence.append(
                f"Sun and lamps, {name}: the pixels' response has changed by {100 * shared:.2f} % (RMS)."
            )
            pattern.values[bands] *= 1 + np.nan_to_num(stripes).astype(np.float32)
    return Result(
        tables.assign(coefficient=coefficient, non_uniformity=pattern), evidence, metrics, data, findings
    )


def _confirms(lamp: np.ndarray, sun: np.ndarray) -> bool:
    """Whether the lamps show from half to twice the sun's change, in the median band.

    Lamps that have changed much more have aged, and would seem to confirm any loss.
    """
    known = np.isfinite(lamp)
    return bool(known.any() and 0.5 < np.median(lamp[known] / sun[known]) < 2)


def _by_detector(change: np.ndarray, tables: xr.Dataset) -> dict[str, float]:
    return {
        name: 100 * float(frames.mean(change[bands], 0)) for name, bands in detector_slices(tables).items()
    }
