"""Products against reflectance that was measured on the ground: directly, or carried up to the sensor."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb.atmosphere import database, profile, responses, solar, solve
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE, Angles, Conditions
from enmap_nb.atmosphere.terms import FineFunctions
from enmap_nb.errors import ProductError
from enmap_nb.geometry import sun
from enmap_nb.geometry.timescales import as_utc
from enmap_nb.records import Finding
from enmap_nb.validation import sampling
from enmap_nb.validation.radiometry import agreement
from enmap_nb.validation.radiometry.sites import OF_POLYGONS, Site, observe

ASSUMED = {"aot550": 0.1, "water_vapour": 1.5, "ozone": 330.0}
KINDS = {
    "radiance": "The product's radiance against the site's reflectance, carried up to the sensor",
    "radcalnet": "The product's radiance against RadCalNet's own, at the nadir",
    "reflectance": "The product's reflectance against the site's",
    "model": "Our radiative transfer against RadCalNet's",
}
_WIDEST_GAP = 30.0  # nm between measured wavelengths
_RADCALNET_FWHM = 20.0  # nm; its files state none, but their gas bands are as shallow as this makes them
# Ten rings that each hold 8.5 % of the light that aerosol scatters in from around (Vermote et al. 1997) [m].
_RINGS = np.array([25.0, 85, 155, 235, 340, 480, 690, 1050, 1800, 3100])


class Matchup(NamedTuple):
    """`measured` and `expected` (band) are reflectance, at the sensor unless `kind` is `reflectance`."""

    kind: str
    site: str
    product: str
    measured: xr.DataArray
    expected: xr.DataArray


def match(tiles: Iterable[xr.Dataset], sites: Sequence[Site]) -> tuple[list[Matchup], list[Finding]]:
    """Every comparison that the tiles and sites allow, and the reasons for doubt.

    Radiance is judged by the reflectance-based method: the site's reflectance is carried up through its
    measured atmosphere, and both are compared as reflectance at the sensor. Assumes a level, Lambertian site.

    Slater et al. (1987), Remote Sensing of Environment 22(1), doi:10.1016/0034-4257(87)90026-5.
    Bouvet et al. (2019), Remote Sensing 11(20), doi:10.3390/rs11202401: RadCalNet.
    """
    matchups = [_against_radcalnet(s) for s in sites if s.reflectance is not None and s.above_air is not None]
    doubts, used = [], {matchup.site for matchup in matchups}
    for tile in tiles:
        product = f"{tile.attrs['datatake']} {tile.attrs['level']} {tile.attrs['tile']}"
        for site in sites:
            if not _holds_for(site, tile) or (observed := observe(tile, site)) is None:
                continue
            used.add(site.name)
            if observed["clouded"]:
                text = f"{product} flags cloud or its shadow at {site.name}, which is left out."
                doubts.append(
                    Finding("site_clouded", "warning", text, {"site": site.name, "product": product})
                )
                continue
            for kind, measured, expected in _comparisons(tile, site, observed):
                matchups.append(Matchup(kind, site.name, product, measured, measured.copy(data=expected)))
                doubts += _doubts(kind, site, observed)
    if not matchups:
        raise ProductError(
            f"No product shows {sites[0].name} or another site, clear and at the time of its measurement. "
            "Check the sites' places and times, and give the products that cover them."
        )
    missed = [
        site.name for site in sites if site.name not in used and site.valid_for > np.timedelta64(1, "h")
    ]
    if missed:
        text = f"No product covers {', '.join(missed)}."
        doubts.append(Finding("sites_not_covered", "warning", text, {"sites": missed}))
    return matchups, list(dict.fromkeys(doubts))


def _holds_for(site: Site, tile: xr.Dataset) -> bool:
    if site.time is None:
        return True
    start = tile.attrs.get("start_time")
    return start is not None and bool(-site.valid_for <= as_utc(start) - site.time < site.valid_for)


def _doubts(kind: str, site: Site, observed: xr.Dataset) -> list[Finding]:
    if kind == "radcalnet" and observed["view_zenith"] > 10:
        text = f"RadCalNet's values are for the nadir, but {site.name} is seen more than 10° from it."
        return [Finding("site_off_nadir", "warning", text, {"site": site.name})]
    lacking = [f"{name} {ASSUMED[name]:g}" for name in ("aot550", "water_vapour") if name not in site.air]
    if kind == "radiance" and lacking:
        text = f"The air at {site.name} was not measured: {' and '.join(lacking)} assumed."
        return [Finding("site_atmosphere_assumed", "warning", text, {"site": site.name})]
    return []


def _comparisons(
    tile: xr.Dataset, site: Site, observed: xr.Dataset
) -> Iterable[tuple[str, xr.DataArray, np.ndarray]]:
    weights = responses.gaussian(tile["wavelength"].values, tile["fwhm"].values)
    if "reflectance" in tile:
        if site.reflectance is not None:
            yield "reflectance", observed["spectrum"], _in_bands(_on_bins(site.reflectance), weights)
        return
    angles = Angles(*(float(observed[name]) for name in Angles._fields))
    distance = float(sun.distance(as_utc(tile.attrs["start_time"])))
    irradiance = solar.band_irradiance(tile["wavelength"].values, tile["fwhm"].values)
    measured = solar.toa_reflectance(observed["spectrum"], irradiance, angles.sun_zenith, distance)
    elevation = float(observed["elevation"]) if site.elevation is None else site.elevation
    air, valid = _atmosphere(site, angles, elevation, tile.attrs.get("sensor_altitude"), distance, tile)
    measured = measured.where(valid)
    if site.above_air is not None:
        yield "radcalnet", measured, _in_bands(_on_bins(site.above_air), weights)
    if site.reflectance is not None:
        ground = _on_bins(site.reflectance)
        background = ground * _contrast(tile, site, observed["spectrum"].values, air, valid)
        radiance = _in_bands(air.functions.radiance(ground, background), weights)
        yield "radiance", measured, solar.toa_reflectance(radiance, irradiance, angles.sun_zenith, distance)


def _atmosphere(
    site: Site, angles: Angles, elevation: float, altitude: float | None, distance: float, bands: xr.Dataset
) -> tuple[FineFunctions, np.ndarray]:
    """The air above a site, and which of the bands see through it."""
    air = ASSUMED | site.air
    conditions = Conditions(
        site.aerosol or "rural",
        air.get("angstrom"),
        air["ozone"],
        profile.sea_level_pressure(air["pressure"], elevation) if "pressure" in air else STANDARD_PRESSURE,
        altitude if altitude is not None and altitude < 100_000 else None,
        distance,
    )
    table = solve.solve(conditions, angles, elevation=elevation, aot550=air["aot550"])
    state = air["aot550"], air["water_vapour"], elevation
    return table.at(*state), table.resample(bands["wavelength"].values, bands["fwhm"].values).valid(*state)


def _contrast(
    tile: xr.Dataset, site: Site, radiance: np.ndarray, air: FineFunctions, valid: np.ndarray
) -> np.ndarray:
    """The reflectance around a site over its own, on the fine grid, from a satellite's image.

    As a ratio within the image, it hardly depends on the calibration that is being tested.
    """
    bins = database.bin_centres()
    if site.pixel or tile.attrs.get("sensor_altitude", np.inf) < 100_000:
        return np.ones(bins.size)
    spokes = np.exp(2j * np.pi * (np.arange(24)[:, None] + 0.38 * np.arange(_RINGS.size)) / 24) * _RINGS
    samples = sampling.spectra_at(tile, "radiance", *site.around(spokes.real.ravel(), spokes.imag.ravel()))
    around = xr.DataArray(samples).mean("dim_1").values
    wavelength = tile["wavelength"].values
    functions = air.resample(wavelength, tile["fwhm"].values)
    background = functions.reflectance(around)
    # The site's own radiance holds light from that background, which is taken out.
    own = (
        background
        + (functions.reflectance(radiance) - background)
        * functions.transmittance
        / functions.direct_transmittance
    )
    usable = np.flatnonzero(valid & (own > 0.005) & np.isfinite(background))
    usable = usable[np.argsort(wavelength[usable])]
    return (
        np.interp(bins, wavelength[usable], (background / own)[usable]) if usable.size else np.ones(bins.size)
    )


def _against_radcalnet(site: Site) -> Matchup:
    assert site.place and site.time and site.reflectance is not None and site.above_air is not None
    expected = site.above_air.dropna("wavelength")
    wavelength = expected["wavelength"].values
    fwhm = np.full(wavelength.size, _RADCALNET_FWHM)
    bands = xr.Dataset(coords={"wavelength": ("band", wavelength), "fwhm": ("band", fwhm)})
    angles = Angles(*map(float, sun.position(site.time, *site.place)))
    air, valid = _atmosphere(site, angles, site.elevation or 0.0, None, 1.0, bands)
    radiance = _in_bands(
        air.functions.radiance(_on_bins(site.reflectance)), responses.gaussian(wavelength, fwhm)
    )
    ours = solar.toa_reflectance(radiance, solar.band_irradiance(wavelength, fwhm), angles.sun_zenith)
    measured = xr.DataArray(np.where(valid, ours, np.nan), bands.coords, "band")
    return Matchup("model", site.name, "", measured, measured.copy(data=expected.values))


def _on_bins(spectrum: xr.DataArray) -> np.ndarray:
    """A spectrum on the atmosphere's fine grid; NaN in its gaps, and where noise makes it impossible."""
    known = spectrum.where((spectrum > -0.05) & (spectrum < 1.5)).dropna("wavelength")
    wavelength, bins = known["wavelength"].values, database.bin_centres()
    if wavelength.size < 2:
        return np.full(bins.size, np.nan)
    widest = max(_WIDEST_GAP, 1.5 * np.median(np.diff(wavelength)))
    gap = np.diff(wavelength, prepend=-np.inf, append=np.inf)[np.searchsorted(wavelength, bins)]
    return np.where(gap <= widest, np.interp(bins, wavelength, known.values), np.nan)


def _in_bands(fine: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Band means; NaN for a band of which more than 2 % is unknown."""
    covered = weights @ np.isfinite(fine)
    return weights @ np.nan_to_num(fine) / np.where(covered > 0.98, covered, np.nan)


def statistics(matchups: Sequence[Matchup]) -> dict[str, xr.Dataset]:
    """Agreement by band, for each kind of comparison that there is."""
    found = {}
    for kind in KINDS:
        if chosen := [matchup for matchup in matchups if matchup.kind == kind]:
            sides = [
                sampling.stack_spectra([getattr(m, side) for m in chosen], "sample")
                for side in ("measured", "expected")
            ]
            found[kind] = agreement.by_band(*sides)
    return found


def by_plot(matchups: Sequence[Matchup]) -> pd.DataFrame:
    """Each comparison band by band: the product's value, the ground's, and for polygons their pixels."""
    tables = [
        pd.DataFrame(
            {"site": one.site, "product": one.product, "kind": one.kind}
            | {"wavelength": one.measured["wavelength"].values, "measured": one.measured.values}
            | {"expected": one.expected.values, "difference": one.measured.values - one.expected.values}
            | {
                name: one.measured[name].values if name in one.measured.coords else np.nan
                for name in OF_POLYGONS
            }
        )
        for one in sorted(matchups, key=lambda one: one.site)
    ]
    return pd.concat(tables, ignore_index=True)


def listing(matchups: Sequence[Matchup]) -> pd.DataFrame:
    """Each comparison in one row, over the bands in which the atmosphere absorbs little."""
    rows = []
    for matchup in matchups:
        figures = agreement.summary(statistics([matchup])[matchup.kind], "")
        rows.append(
            {
                "kind": matchup.kind,
                "site": matchup.site,
                "product": matchup.product,
                "gain error (%)": figures.get("_gain_error_percent", np.nan),
                "mean difference": figures.get("_accuracy", np.nan),
                "RMS difference": figures.get("_uncertainty", np.nan),
            }
        )
    return pd.DataFrame(rows)
