"""One sigma of each reflectance: independent errors, carried through the inversion to first order."""

import numba
import numpy as np
import xarray as xr

from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import atmosphere, blocks, inversion, runs
from enmap_nb.model import grid_dims
from enmap_nb.records import has_finding, note
from enmap_nb.scene.grid import typical
from enmap_nb.sensors import sensor_of

TERMS = ("noise", "calibration", "aerosol", "vapour", "illumination", "absorption", "cirrus")
SLOPE_ERROR = np.radians(2.0)  # of a DEM's slope
ABSORPTION_ERROR = 0.02  # of the gases' optical depth; see the comparison with MODTRAN
CIRRUS_ERROR, ASSUMED_CIRRUS_ERROR = 0.2, 0.4  # of what was removed, with measured and with typical slopes
PER_PIXEL = (
    "aot550_uncertainty",
    "water_vapour_uncertainty",
    "illumination",
    "sky_view",
    "cirrus_reflectance",
)
NEUTRAL = (0.0, 0.0, 1.0, 1.0, 0.0)
TYPICAL, POINTS = "typical_pixel", "independent_points"


def with_typical_pixel(tile: xr.Dataset) -> xr.Dataset:
    """Fix the state about which errors are linearised, so that a crop has the errors of the whole."""
    if TYPICAL in tile.attrs:
        return tile
    tile = tile.assign_attrs({POINTS: "yes"} if runs.are_points([tile]) else {})
    return tile.assign_attrs({TYPICAL: [*atmosphere.typical_state([tile]), typical(tile, "sun_zenith")]})


def estimate(tile: xr.Dataset, *, enabled: bool, calibration: float) -> xr.Dataset:
    """Add the lazy cube `reflectance_uncertainty`. `calibration` is the radiance's relative sigma.

    The terms add in quadrature, as for uncorrelated inputs (JCGM 100:2008, section 5.1).
    """
    if not enabled:
        return tile
    ones = xr.ones_like(tile["aot550"])
    maps = {name: tile.get(name, ones * neutral) for name, neutral in zip(PER_PIXEL, NEUTRAL)}
    if POINTS in tile.attrs:
        sigma = blocks.each_block(
            _point_block,
            tile["reflectance"],
            maps=blocks.values_of(maps | atmosphere.state_of(tile)),
            table=atmosphere.bands_of(tile),
            bands=xr.Dataset(coords=_band_coords(tile), attrs={"sensor": sensor_of(tile).name}),
            calibration=calibration,
            cirrus=_cirrus_error(tile),
        )
    else:
        sigma = blocks.each_block(
            _sigma_block, tile["reflectance"], maps=blocks.values_of(maps), terms=_terms(tile, calibration)
        )
    if not sensor_of(tile).noise_is_known:
        reason = "The sensor's noise is not known, so the uncertainty takes it to be like EnMAP's."
        tile = note(tile, reason, code="noise_assumed")
    attrs = {"long_name": "uncertainty of the reflectance, one sigma", "units": "1"}
    return tile.assign(reflectance_uncertainty=(("band", *grid_dims(tile)), sigma, attrs))


def budget(tile: xr.Dataset, spectrum: xr.DataArray | None, *, calibration: float) -> xr.Dataset:
    """Each term's sigma, and their `total`, for a reflectance `spectrum` in the tile's typical pixel."""
    maps = {
        name: np.full((1, 1), typical(tile, name, neutral), "f4") for name, neutral in zip(PER_PIXEL, NEUTRAL)
    }
    terms = _terms(tile, calibration)
    cube = np.full(len(terms), np.nan if spectrum is None else spectrum, "f4")[:, None, None]
    parts = {}
    for index, name in enumerate(TERMS):
        alone = terms * np.isin(np.arange(terms.shape[1]), (index, len(TERMS)))[:, None].astype("f4")
        parts[name] = _sigma_block(slice(None), cube, maps=maps, terms=alone).ravel()
    parts["total"] = _sigma_block(slice(None), cube, maps=maps, terms=terms).ravel()
    return xr.Dataset(
        {name: ("band", values) for name, values in parts.items() if np.any(values > 0)}, _band_coords(tile)
    )


def _band_coords(tile: xr.Dataset) -> dict[str, xr.Variable]:
    return {str(name): values.variable for name, values in tile.coords.items() if values.dims == ("band",)}


def _cirrus_error(tile: xr.Dataset) -> float:
    return ASSUMED_CIRRUS_ERROR if has_finding(tile, "cirrus_slope_assumed") else CIRRUS_ERROR


def _terms(tile: xr.Dataset, calibration: float) -> np.ndarray:
    """(band, term, 2): a term's error is a + b·ρ times its map; noise has the variance a + b·ρ.

    The row after the terms holds the share of the light that comes from the sun's direction.
    """
    table = atmosphere.bands_of(tile)
    aot550, vapour, elevation, zenith = map(float, with_typical_pixel(tile).attrs[TYPICAL])
    here = table.at(aot550, vapour, elevation)
    levels = np.array([[0.0], [0.4]])
    radiance = here.radiance(levels)
    per_radiance = np.pi / (here.flux * here.transmittance)

    def line(error: np.ndarray) -> np.ndarray:
        return np.array([error[0], (error[1] - error[0]) / levels[1]])

    def change(step: float, thickness: float = 0.0, column: float = 0.0) -> np.ndarray:
        other = table.at(aot550 + step * thickness, vapour + step * column, elevation)
        return line((other.reflectance(radiance) - levels) / step)

    zero = np.zeros(len(table))
    direct_share = here.direct_flux / here.flux
    sun_zenith = np.radians(zenith)
    tilt = SLOPE_ERROR * np.tan(sun_zenith) if "illumination" in tile else 0.0
    depth = -np.log(np.maximum(table.gas_transmittance(aot550, vapour, elevation), 1e-6))
    terms = [
        line((sensor_of(tile).noise(tile, radiance) * per_radiance) ** 2),
        line(here.reflectance(radiance * (1 + calibration)) - levels),
        change(0.05 if aot550 < 0.5 else -0.05, thickness=1),
        change(0.03 * vapour if vapour < 3 else -0.03 * vapour, column=1),
        (zero, tilt * direct_share),
        (zero, ABSORPTION_ERROR * depth),
        (_cirrus_error(tile) * per_radiance * table.solar_irradiance * np.cos(sun_zenith) / np.pi, zero),
        (
            direct_share
            + (1 - direct_share) * here.direct_flux / (table.solar_irradiance * np.cos(sun_zenith)),
            zero,
        ),
    ]
    return np.array(terms, "f4").transpose(2, 0, 1).copy()


def _point_block(
    chosen: slice,
    reflectance: np.ndarray,
    *,
    maps: dict[str, np.ndarray],
    table: BandTable,
    bands: xr.Dataset,
    calibration: float,
    cirrus: float,
) -> np.ndarray:
    """The errors of `_terms` about each point's own state, so that the other points have no say in them."""
    table, rho = table[chosen], np.abs(reflectance)
    here = table.evaluate(atmosphere.locate(table, maps))
    radiance, per_radiance = here.radiance(rho), np.pi / (here.flux * here.transmittance)

    def change(name: str, step: np.ndarray) -> np.ndarray:
        other = table.reflectance(radiance, atmosphere.locate(table, maps | {name: maps[name] + step}))
        return (other - rho) / step * maps[f"{name}_uncertainty"]

    aot550, vapour = maps["aot550"], maps["water_vapour"]
    cos_sun, cos_view = (np.cos(np.radians(maps[name])) for name in ("sun_zenith", "view_zenith"))
    noise = sensor_of(bands).noise(bands.isel(band=chosen), radiance.reshape(len(table), -1).T)
    passed = table.passed_by_gases(here, aot550, maps["elevation"], cos_sun, cos_view)
    white = table.solar_irradiance[:, None, None] * cos_sun / np.pi
    terms = (
        noise.T.reshape(rho.shape) * per_radiance,
        here.reflectance(radiance * (1 + calibration)) - rho,
        change("aot550", np.where(aot550 < 0.5, 0.05, -0.05)),
        change("water_vapour", np.where(vapour < 3, 0.03, -0.03) * np.maximum(vapour, 0.01)),
        ABSORPTION_ERROR * np.log(np.maximum(passed, 1e-6)) * rho,
        cirrus * maps["cirrus_reflectance"] * white * per_radiance,
    )
    return np.sqrt(sum(np.square(term, dtype="f8") for term in terms)).astype("f4")


def _sigma_block(
    chosen: slice, reflectance: np.ndarray, *, maps: dict[str, np.ndarray], terms: np.ndarray
) -> np.ndarray:
    sigma = np.empty(reflectance.shape, "f4")
    flat = tuple(np.require(maps[name], "f4", ["C", "W"]).ravel() for name in PER_PIXEL)
    for image, band_terms, out in zip(reflectance, terms[chosen], sigma):
        _sigma(
            np.ascontiguousarray(image).ravel(),
            flat,
            band_terms,
            np.float32(inversion.LEAST_LIGHT),
            out.ravel(),
        )
    return sigma


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _sigma(
    reflectance: np.ndarray,
    maps: tuple[np.ndarray, ...],
    terms: np.ndarray,
    least: np.float32,
    out: np.ndarray,
) -> None:
    aot_sigma, vapour_sigma, direct, sky_view, cirrus = maps
    offset, gain = terms[:, 0].copy(), terms[:, 1].copy()
    noise_0, calibration_0, aerosol_0, vapour_0, _, _, cirrus_0, sun_share = offset
    noise_1, calibration_1, aerosol_1, vapour_1, tilt, absorption, _, _ = gain
    one = np.float32(1)
    for i in range(len(reflectance)):
        rho = np.abs(reflectance[i])
        light = sun_share * direct[i] + (one - sun_share) * sky_view[i]
        # Errors of radiance weigh more where there is less light.
        dim = one / (light if light > least else least)
        calibration = calibration_0 * dim + calibration_1 * rho
        aerosol = aot_sigma[i] * (aerosol_0 * dim + aerosol_1 * rho)
        vapour = vapour_sigma[i] * (vapour_0 * dim + vapour_1 * rho)
        slope, gas, veil = tilt * rho * dim, absorption * rho, cirrus_0 * cirrus[i] * dim
        variance = (noise_0 * dim + noise_1 * rho) * dim + calibration * calibration + aerosol * aerosol
        out[i] = np.sqrt(variance + vapour * vapour + slope * slope + gas * gas + veil * veil)
