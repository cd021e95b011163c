"""Radiative transfer against MODTRAN, RadCalNet and full solutions: cases and scores."""

from pathlib import Path
from unittest import mock

import numpy as np

from enmap_nb.atmosphere import database, gases, optics, ordinates, profile
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.geometry import sun

WINDOWS = (
    (400, 680),
    (740, 755),
    (775, 805),
    (845, 885),
    (1000, 1080),
    (1220, 1250),
    (1530, 1740),
    (2090, 2250),
)


def in_windows(wavelength: np.ndarray) -> np.ndarray:
    return np.any([(wavelength >= low) & (wavelength <= high) for low, high in WINDOWS], axis=0)


RADCALNET_BANDS = np.array([nm for nm in range(400, 1001, 10) if in_windows(nm)])


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def against_modtran(data: Path) -> dict[str, np.ndarray]:
    """Relative errors (table, band) of our total transmittance, path reflectance and spherical albedo."""
    folder = data / "pasadena_avirisng"
    wavelength, fwhm = 1000 * np.loadtxt(folder / "wavelengths.txt")[:, 1:].T
    conditions = Conditions(ozone=300, sensor_altitude=2300)
    bands = solve(conditions, Angles(52.0), elevation=350, aot550=(0.01, 0.1)).resample(wavelength, fwhm)
    sunlight = bands.solar_irradiance * np.cos(np.radians(52.0))
    ours, theirs = [], []
    for aot550 in (0.01, 0.1):
        for vapour in (1.5, 2.0):
            path = folder / "modtran" / f"AOT550-{aot550:.4f}_H2OSTR-{vapour:.4f}.chn"
            c = np.loadtxt(path, skiprows=5, usecols=range(24)).T
            theirs.append([c[21] + c[22], c[4] * c[8] / c[18], c[23]])
            f = bands.at(aot550, vapour, 350)
            ours.append(
                [f.flux * f.transmittance / sunlight, np.pi * f.path_radiance / sunlight, f.spherical_albedo]
            )
    error = np.array(ours) / np.maximum(theirs, 1e-12) - 1
    return dict(zip(("transmittance", "path", "albedo"), np.moveaxis(error, 1, 0))) | {
        "windows": np.tile(in_windows(wavelength), (4, 1)),
        "clear": np.array(theirs)[:, 0] > 0.3,
        "wavelength": wavelength,
    }


def against_radcalnet(data: Path, aerosol: str = "rural", fwhm: float = 20.0) -> np.ndarray:
    """Our top-of-atmosphere reflectance over RadCalNet's, less one: (time, band in the windows)."""

    def read(pattern: str) -> dict[str, list[str]]:
        rows = [line.split() for line in next((data / "radcalnet").glob(pattern)).read_text().splitlines()]
        # The second block repeats the names, for the uncertainties.
        return {row[0].rstrip(":"): row[1:] for row in reversed(rows) if row}

    given, expected = read("*.input"), read("*.output")
    wavelength = RADCALNET_BANDS
    ground, top = (np.array([table[str(nm)] for nm in wavelength], float).T for table in (given, expected))
    longitude, latitude, elevation = (float(given[name][0]) for name in ("Lon", "Lat", "Alt"))
    errors = []
    for time in np.flatnonzero(top.max(axis=1) < 9996):
        pressure, vapour, ozone, aot550, angstrom = (
            float(given[name][time]) for name in ("P", "WV", "O3", "AOD", "Ang")
        )
        zenith = float(
            sun.position(np.datetime64(f"2018-05-28T{given['UTC'][time]}"), longitude, latitude)[0]
        )
        conditions = Conditions(aerosol, angstrom, ozone, profile.sea_level_pressure(pressure, elevation))
        bands = solve(conditions, Angles(zenith), elevation=elevation, aot550=aot550).resample(
            wavelength, fwhm
        )
        radiance = bands.at(aot550, vapour, elevation).radiance(ground[time])
        errors.append(
            np.pi * radiance / (bands.solar_irradiance * np.cos(np.radians(zenith))) / top[time] - 1
        )
    return np.array(errors)


BANDS = np.arange(420, 2450, 10.0)
GROUNDS = np.array([[0.05], [0.5]])
_STEPS = np.linspace(0, 1, 9)
_ALONG, _ACROSS = np.meshgrid(_STEPS, _STEPS, indexing="ij")
SWEEPS = {
    "a tile": (None, Angles(45 + 0.3 * _ALONG + 0.1 * _ACROSS, 160.0, 20 + 2.8 * _ACROSS, 100.0)),
    "a datatake of 1000 km": (None, Angles(55 + 9 * _ALONG, 158 + 8 * _ALONG, 25 + 2.8 * _ACROSS, 102.0)),
    "a flight line 34° wide": (
        3000.0,
        Angles(40 + _ALONG, 160.0, abs(34 * _ACROSS - 17), 140 + 180 * (_ACROSS > 0.5)),
    ),
}


def sweep_error(name: str) -> float:
    """Per-pixel look-up in one table for many angles, against a solve for a pixel's own angles and state."""
    sensor_altitude, angles = SWEEPS[name]
    conditions = Conditions(sensor_altitude=sensor_altitude)
    bands = solve(conditions, angles, elevation=(0, 1500)).resample(BANDS, 8.0)
    worst = 0.0
    for pixel, state in (((0, 0), (0.07, 0.6, 1300)), ((8, 8), (0.42, 3.1, 250)), ((1, 6), (0.19, 1.4, 930))):
        own = Angles(*(float(np.broadcast_to(angle, _ALONG.shape)[pixel]) for angle in angles))
        exact = solve(conditions, own, elevation=state[2], aot550=state[0]).resample(BANDS, 8.0)
        radiance = exact.at(*state).radiance(GROUNDS)
        retrieved = bands.reflectance(radiance.T, bands.locate(np.full(2, state[0]), *state[1:], own)).T
        worst = np.maximum(worst, np.abs(retrieved - GROUNDS)[:, exact.valid(*state)].max())
    return worst


def absorption_error(bins: np.ndarray, sensor_altitude: float | None = None) -> float:
    """The table against a solve of every pair of k-groups in single bins: aerosol 0.6, sun at 65°."""
    conditions, vapour = Conditions(ozone=0, sensor_altitude=sensor_altitude), 2.0
    geometry = ordinates.Geometry(65.0, 20.0, 60.0)
    with mock.patch.object(ordinates, "polarisation", return_value=0.0), without_cache():
        table = solve(conditions, Angles(65.0, 0.0, 20.0, 60.0), aot550=0.6).at(0.6, vapour, 0).functions
    edges = optics.layer_edges(conditions, 0.0)
    water = np.array(
        [gases.vapour_depths(np.array([vapour]), edges[0], top).below_sensor[0] for top in edges]
    )
    mixed = np.array([gases.mixed_depths(edges[0], top).below_sensor[0] for top in edges])
    weights = np.outer(*2 * [database.load("gases")["group_weights"]]).ravel()
    worst = 0.0
    for i in np.searchsorted(database.bin_centres(), bins):
        wavelength = database.bin_centres()[i : i + 1]
        gas = np.diff(water[:, i, :, None] + mixed[:, i, None, :], axis=0).reshape(len(edges) - 1, 1, -1).T
        air = optics.rayleigh_depth(wavelength[:, None], -np.diff(edges))
        haze = 0.6 * optics.aerosol_depth(conditions, wavelength)[:, None]
        haze = haze * -np.diff((edges / edges[0]) ** optics.AEROSOL_POWER)
        scatterers = tuple(
            _at(own, wavelength[0]) for own in (optics.molecules(), optics.aerosol(conditions))
        )
        path, down, up, albedo = ordinates.solve(ordinates.Layers((air, haze), scatterers, gas), geometry)[
            ..., 0
        ]
        depth = (air + haze + gas)[:, 0]
        down = down + np.exp(-depth.sum(axis=1) / geometry.cos_sun)
        up = up + np.exp(-depth[:, : optics.SENSOR_LEVEL].sum(axis=1) / geometry.cos_view)
        apparent = (path + down * up * GROUNDS / (1 - albedo * GROUNDS)) @ weights
        radiance = apparent * database.load("solar")["irradiance"][i] * geometry.cos_sun / np.pi
        worst = np.maximum(worst, np.abs(table.reflectance(radiance[:, None])[:, i] - GROUNDS[:, 0]).max())
    return worst


def without_cache():
    return mock.patch("enmap_nb.atmosphere.cache.remember", lambda _, compute: compute())


def _at(scatterer: optics.Scatterer, wavelength: float) -> optics.Scatterer:
    weights = optics.spline_weights(np.log(scatterer.wavelength), np.log(wavelength))
    fields = {name: np.tensordot(weights, v, 1) for name, v in scatterer._asdict().items() if name != "angle"}
    return scatterer._replace(**fields)
