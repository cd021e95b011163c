"""From the laboratory's results to calibration tables, and to a verdict on the instrument."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import make_interp_spline

from enmap_nb.calibration import updates
from enmap_nb.calibration.laboratory import geometric, spectral
from enmap_nb.calibration.laboratory.fits import FRINGES_FROM
from enmap_nb.calibration.laboratory.geometric import Sight
from enmap_nb.calibration.laboratory.radiometric import NOISE_TERMS, Radiometry
from enmap_nb.calibration.laboratory.spectral import Dispersion
from enmap_nb.calibration.parameters import Parameters
from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.scans import Campaign
from enmap_nb.instrument import facts, tables
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.records import Finding

_SHARPEST = 0.02  # pixel; the blur of a line spread that is narrower than a pixel


def designed_tables(campaign: Campaign, p: Parameters) -> xr.Dataset:
    """The tables that the campaign improves on; they say which rows are bands."""
    spheres = [scan.sizes["column"] for scan in campaign.scans if scan.attrs["kind"] == "sphere"]
    current = updates.current_tables(p, tables.LAUNCH, max(spheres, default=facts.COLUMNS))
    for scan in campaign.scans:
        if scan["column"].max() >= current.sizes["column"]:
            raise ProductError(f"{scan.attrs['source']} has more columns than the tables. Count them from 0.")
    return current


def band_rows(current: xr.Dataset, dispersions: Mapping[str, Dispersion]) -> dict[str, xr.Dataset]:
    """For each detector, `Dispersion.at` in vacuum for the rows that are sent to the ground as bands."""
    found = {}
    for name, dispersion in dispersions.items():
        vacuum = dispersion.at(0).dropna("row")
        wanted = current["wavelength"].values[detector_slices(current)[name]]
        distance = np.abs(vacuum["smooth"].mean("column").values - wanted[:, None])
        chosen = vacuum.isel(row=distance.argmin(axis=1))
        if (unseen := distance.min(axis=1) > 0.6 * chosen["sampling"].mean("column").values).any():
            raise ProductError(
                f"The {name} scans do not reach {wanted[unseen][0]:.0f} nm at every field position. "
                "Scan the whole range, with five rows to spare at its red end."
            )
        found[name] = chosen
    return found


def to_tables(
    current: xr.Dataset,
    bands: Mapping[str, xr.Dataset],
    sights: Mapping[str, Sight],
    radiometry: Mapping[str, Radiometry],
    stray: Mapping[str, xr.Dataset],
) -> xr.Dataset:
    """`current` with all that was measured, as it will be in vacuum. `bands` is from `band_rows`."""
    proposed = current.copy(deep=True)
    for name, vacuum in bands.items():
        place, rows = detector_slices(current)[name], vacuum["row"].values
        wavelength = vacuum["smooth"].mean("column").values
        found = {
            f"pixel_{table}": _across(vacuum[layer], current.sizes["column"])
            for table, layer in (("wavelength", "centre"), ("fwhm", "fwhm"))
        }
        if name in sights:
            found |= _geometric(sights[name], wavelength)
        if name in radiometry:
            found |= _radiometric(radiometry[name], rows, wavelength, current.isel(band=place))
        for table, values in found.items():
            target = proposed[table].values[place]
            np.copyto(target, values, where=np.isfinite(values), casting="same_kind")
        if "spectral" in stray.get(name, ()):
            matrix = stray[name]["spectral"].reindex(row=rows, source_row=rows, fill_value=0)
            proposed["spectral_stray_light"].values[place, place] = matrix
        if "spatial" in stray.get(name, ()):
            proposed["spatial_stray_light"].loc[name] = stray[name]["spatial"].values
    return proposed


def _across(values: xr.DataArray, columns: int) -> np.ndarray:
    """From the measured field positions to every column; level beyond the outermost."""
    measured = values["column"].values
    spline = make_interp_spline(measured, values.values, k=min(3, measured.size - 1), axis=1)
    return spline(np.arange(columns).clip(measured[0], measured[-1]))


def _geometric(sight: Sight, wavelength: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    for way, edges in (("across", sight.across), ("along", sight.along)):
        rows = edges[["wavelength", "mtf"]].median("column").dropna("row").sortby("wavelength")
        mtf = np.interp(wavelength, rows["wavelength"], rows["mtf"])
        # The blur that gives a top hat of one pixel this MTF.
        found[f"blur_{way}"] = np.sqrt(np.maximum(-2 * np.log(np.pi / 2 * mtf) / np.pi**2, _SHARPEST**2))
        found[f"look_{way}"] = sight.look(way, wavelength) / 3600
    return found


def _radiometric(
    measured: Radiometry, rows: np.ndarray, wavelength: np.ndarray, current: xr.Dataset
) -> dict[str, np.ndarray]:
    sphere, high = measured.sphere.reindex(row=rows), measured.linearity.sel(gain="high").reindex(row=rows)
    coefficient = measured.coefficient(wavelength)
    # Fringes move with the spectrum, so where there are any, the pattern in air does not hold in orbit.
    fringed = any(curve.fringes for curve in measured.curves.values()) & (wavelength > FRINGES_FROM)
    pattern = sphere["non_uniformity"].values / tables.odd_even_response(current)
    noise = high["noise"].values * np.column_stack([coefficient, np.sqrt(coefficient), np.ones(rows.size)])
    return {
        "coefficient": coefficient,
        "non_uniformity": np.where(fringed[:, None], np.nan, pattern),
        "gain_ratio": sphere["gain_ratio"].where(sphere["non_uniformity"].notnull()).values,
        "saturation": high["saturation"].values,
        **{f"noise_{term}": values for term, values in zip(NOISE_TERMS, noise.T)},
    }


def verdicts(
    bands: Mapping[str, xr.Dataset],
    sights: Mapping[str, Sight],
    radiometry: Mapping[str, Radiometry],
    columns: int,
) -> pd.DataFrame:
    """Each figure against the requirement or the result that the pre-flight characterisation states."""
    rows = []
    for figure, value, low, high, kind in _figures(bands, sights, radiometry, columns):
        limit = (
            f"≤ {high:g}" if low == -np.inf else f"≥ {low:g}" if high == np.inf else f"{low:g} to {high:g}"
        )
        rows.append((figure, float(value), limit, kind, "pass" if low <= value <= high else "FAIL"))
    return pd.DataFrame(rows, columns=["figure", "measured", "limit", "limit is", "verdict"])


def _figures(
    bands: Mapping[str, xr.Dataset],
    sights: Mapping[str, Sight],
    radiometry: Mapping[str, Radiometry],
    columns: int,
) -> Iterator[tuple[str, float, float, float, str]]:
    required, published, none = "a requirement", "a published result", np.inf
    for name, vacuum in bands.items():
        vnir, wavelength = name == "VNIR", vacuum["smooth"].mean("column").values
        half = vacuum["fwhm"].mean("column").values / 2
        if vnir:
            yield "Shortest wavelength seen (nm)", (wavelength - half).min(), -none, 420, required
        else:
            yield "Longest wavelength seen (nm)", (wavelength + half).max(), 2450, none, required
        resolution = (vacuum["fwhm"] / vacuum["sampling"]).mean("column").max()
        yield f"{name} widest response (sampling distances)", float(resolution), -none, 1.25, required
        yield (
            f"{name} smile (sampling distances)",
            float(spectral.smile(vacuum).max()),
            -none,
            0.2,
            required,
        )
        if name in sights:
            keystone = np.ptp(sights[name].keystone(wavelength, tables.field_position(columns)), axis=0).max()
            yield f"{name} keystone (pixels)", keystone, -none, 0.13 if vnir else 0.25, published
            yield f"{name} angular sampling (″)", sights[name].sampling, 9.378, 9.567, published
            yield (
                f"{name} departure from a plane (″)",
                float(abs(sights[name].across["linear_residual"]).max()),
                -none,
                1.2,
                published,
            )
            yield (
                f"{name} departure from a parabola (″)",
                float(abs(sights[name].along["residual"]).max()),
                -none,
                0.5,
                published,
            )
        if name in radiometry:
            performance = radiometry[name].performance(vacuum)
            at, least = (495, 500) if vnir else (2200, 150)
            band = performance.isel(row=int(np.abs(performance["wavelength"].values - at).argmin()))
            # The higher gain is used wherever the reference radiance does not saturate it.
            gain = "high" if band["saturation"].sel(gain="high") > band["reference"] else "low"
            yield (
                f"SNR at {at} nm, for a band of 10 nm",
                float(band["snr_10nm"].sel(gain=gain)),
                least,
                none,
                required,
            )
            margin = (performance["saturation"].sel(gain="low") / performance["maximum"]).min()
            yield f"{name} saturation over the highest radiance, low gain", float(margin), 1, none, required
    if len(sights) == 2:
        yield "Field separation (″)", geometric.field_separation(sights), 192.27, 193.41, published


def failures(checks: pd.DataFrame) -> list[Finding]:
    """A warning for each of the `verdicts` that fails."""
    return [
        Finding(
            "requirement_missed",
            "warning",
            f"{row.figure} is {row.measured:.4g}; the limit is {row.limit}.",
            {"figure": row.figure, "measured": row.measured},
        )
        for row in checks[checks["verdict"] == "FAIL"].itertuples()
    ]
