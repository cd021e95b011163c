"""The drift of a sensor, from its products over a site that does not change."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from enmap_nb.atmosphere import solar
from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.geometry import sun
from enmap_nb.geometry.timescales import as_utc
from enmap_nb.records import Finding
from enmap_nb.validation import sampling
from enmap_nb.validation.radiometry.agreement import in_windows
from enmap_nb.validation.radiometry.sites import Site, observe

FEWEST_DATES = 4
_YEAR = np.timedelta64(31_557_600, "s")
_DATES_PER_TERM = 3


def series(
    tiles: Iterable[xr.Dataset], longitude: float | None, latitude: float | None, size: float
) -> xr.Dataset:
    """The clear views of a square of `size` [m]: `reflectance` (band, time), at the sensor for radiance.

    Of one datatake, the first tile that shows the site is taken.
    """
    if longitude is None or latitude is None:
        raise ParameterError("The stable site has no place. Set trend.longitude and trend.latitude.")
    site = Site("site", (longitude, latitude), size=size)
    views: dict[str, xr.Dataset] = {}
    for tile in tiles:
        if "start_time" not in tile.attrs:
            raise ProductError(f"{tile.attrs.get('source')} does not say when it was taken. Leave it out.")
        if (
            tile.attrs["datatake"] in views
            or (observed := observe(tile, site)) is None
            or observed["clouded"]
        ):
            continue
        time = as_utc(tile.attrs["start_time"])
        if "radiance" in tile:
            irradiance = solar.band_irradiance(tile["wavelength"].values, tile["fwhm"].values)
            observed["spectrum"] = solar.toa_reflectance(
                observed["spectrum"], irradiance, observed["sun_zenith"], float(sun.distance(time))
            )
        views[tile.attrs["datatake"]] = observed.assign_coords(time=time)
    if len({"sun_zenith" in view for view in views.values()}) > 1:
        raise ProductError(
            "The series mixes radiance and reflectance. Give L1B and L1C products, or L2A ones."
        )
    if len(views) < FEWEST_DATES:
        raise ProductError(
            f"Only {len(views)} of the datatakes show longitude {longitude:g}°, latitude {latitude:g}° "
            f"without cloud. A trend needs {FEWEST_DATES}: add products, or check the place."
        )
    found = xr.concat([view.drop_dims("band") for view in views.values()], "time")
    found["reflectance"] = sampling.stack_spectra([view["spectrum"] for view in views.values()], "time")
    return found.sortby("time")


def fit(views: xr.Dataset) -> xr.Dataset:
    """Each band's `drift` and its standard `drift_error` [% a year], and the same for all windows.

    The logarithm of the reflectance is fitted by a line in time plus terms for the sun's and the view's
    direction, which change with the season and the tilt. `level` (time) is the mean without them [%].

    Assumes that the site itself does not change.

    Cosnefroy, Leroy and Briottet (1996), Remote Sensing of Environment 58(1),
    doi:10.1016/0034-4257(95)00211-1: deserts as stable sites.
    """
    years = ((views["time"] - views["time"][0]) / _YEAR).values
    design = np.column_stack([np.ones(years.size), years, *_geometry_terms(views)])
    logarithm = 100 * np.log(views["reflectance"].where(views["reflectance"] > 0).values)
    by_band = np.array([_least_squares(design, values)[:2] for values in logarithm])

    whole = in_windows(views["wavelength"].values) & np.isfinite(logarithm).all(axis=1)
    if not whole.any():
        raise ProductError(
            "The products share no band in which the air is clear. Give products of one sensor."
        )
    # Bands count by the inverse of their variance, which keeps out those that aerosol and vapour disturb.
    weights = np.nan_to_num(by_band[whole, 1], nan=1).clip(1e-6) ** -2
    drift, error, residual = _least_squares(design, np.average(logarithm[whole], axis=0, weights=weights))
    line = drift * years
    return xr.Dataset(
        {
            "drift": ("band", by_band[:, 0]),
            "drift_error": ("band", by_band[:, 1]),
            "level": ("time", line + residual),
            "line": ("time", line),
        },
        {"wavelength": views["wavelength"], "years": ("time", years), "time": views["time"]},
        {
            "drift_percent_per_year": drift,
            "drift_error_percent_per_year": error,
            "dates": years.size,
            "years": years[-1],
            "geometry_terms": design.shape[1] - 2,
        },
    )


def doubts(trend: xr.Dataset) -> list[Finding]:
    """Reasons not to believe a result of `fit`."""
    if trend.attrs["years"] < 1:
        text = "The series is shorter than a year, so the seasons may pass for drift."
        return [Finding("series_too_short", "warning", text, {"years": trend.attrs["years"]})]
    if trend.attrs["dates"] < 2 * _DATES_PER_TERM:
        text = f"With {trend.attrs['dates']} dates, the sun's height cannot be told from drift."
        return [Finding("too_few_dates", "warning", text, {"dates": trend.attrs["dates"]})]
    if not (error := trend.attrs["drift_error_percent_per_year"]) <= 0.3:
        text = f"The drift's standard error is {error:.2f} % a year. More dates or years would lower it."
        return [Finding("drift_uncertain", "warning", text, {"error_percent_per_year": error})]
    return []


def _geometry_terms(views: xr.Dataset) -> list[np.ndarray]:
    """In order of importance, as many as the dates can carry; none for a term that hardly changes."""
    if "sun_zenith" not in views:
        return []
    angles = Angles(*(np.radians(views[name].values) for name in Angles._fields))
    towards_sun = np.sin(angles.view_zenith) * np.cos(np.subtract(angles.view_azimuth, angles.sun_azimuth))
    terms = [1 / np.cos(angles.sun_zenith), towards_sun, 1 / np.cos(angles.view_zenith)]
    return [term for term in terms if np.ptp(term) > 0.02][
        : max(views.sizes["time"] // _DATES_PER_TERM - 1, 0)
    ]


def _least_squares(design: np.ndarray, values: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The coefficient of time, its standard error, and the residuals."""
    known = np.isfinite(values)
    design, values = design[known], values[known]
    freedom = len(values) - design.shape[1]
    if freedom < 1 or np.linalg.matrix_rank(design) < design.shape[1]:
        return np.nan, np.nan, np.full(values.shape, np.nan)
    inverse = np.linalg.pinv(design)
    residual = values - design @ inverse @ values
    return (
        float(inverse[1] @ values),
        float(np.sqrt(residual @ residual / freedom * (inverse[1] @ inverse[1]))),
        residual,
    )
