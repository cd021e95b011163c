"""A short HySpex flight line over fields, in the files that an operator would have."""

from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from enmap_nb.airborne.mapping import grid_under
from enmap_nb.airborne.sensor import CONVENTIONS, AirborneSensor
from enmap_nb.atmosphere import solve
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.formats.sensors import hyspex, hyspex_flight
from enmap_nb.geometry import geoid, projection, sun
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.simulate import aircraft
from enmap_nb.simulate.ground import materials
from enmap_nb.simulate.ground.surface import through_bands
from enmap_nb.simulate.patterns import FOOTPRINT, Parcels

PLACE = (10.62, 47.88)  # longitude and latitude of Kaufbeuren, where the paper's line was flown
TIME = np.datetime64("2024-06-18T10:30:00")
ELEVATION, FLYING_HEIGHT = 715.0, 300.0  # m
COURSE, SPEED, LINE_RATE = 20.0, 50.0, 100.0  # degree, m/s, VNIR lines a second
AOT550, VAPOUR = 0.12, 1.4
COVERS = ("crop", "stubble", "loam", "concrete")
CELL = 0.5  # m
SIGNAL_TO_NOISE = 200.0


@dataclass(frozen=True)
class Design:
    """A camera of the demo. It records every `line_step`-th VNIR line; `samples` are rays for each pixel."""

    pixels: int
    field_of_view: float
    line_step: int
    wavelength: np.ndarray
    samples: tuple[int, int]
    boresight: tuple[float, float, float]


CAMERAS = {
    "VNIR": Design(320, 34.0, 1, np.linspace(415, 991, 81), (1, 1), (0.40, -0.20, 0.30)),
    "SWIR": Design(120, 27.0, 2, np.linspace(967, 2496, 154), (2, 3), (-1.12, -1.70, -0.15)),
}


class Flight:
    """The truth of a line with `lines` VNIR lines; `write` makes its files."""

    def __init__(self, lines: int = 900, seed: int = 0) -> None:
        self.random = np.random.default_rng(seed)
        self.seconds = np.arange(lines) / LINE_RATE
        start = (*PLACE, ELEVATION + FLYING_HEIGHT + float(geoid.undulation(*PLACE)))
        track = aircraft.rough_track(self.random, start, COURSE, SPEED, self.seconds)
        self.sensors = {
            name: AirborneSensor(
                track.at(np.arange(0, lines, design.line_step)),
                aircraft.look_angles(design.pixels, design.field_of_view),
                CONVENTIONS["parge"],
                projection.utm(*PLACE),
                design.boresight,
            )
            for name, design in CAMERAS.items()
        }
        self.grid = grid_under(list(self.sensors.values()), Terrain.flat(ELEVATION), CELL, margin=80)
        hills = self._noise(60 / CELL)
        self.terrain = Terrain(
            ELEVATION + 4 * (hills - hills.mean()), self.grid.transform, self.grid.projection.wkt
        )
        self.cover = self._cover()

    def _noise(self, cells: float) -> np.ndarray:
        spectrum = ndimage.fourier_gaussian(np.fft.fft2(self.random.standard_normal(self.grid.shape)), cells)
        field = np.fft.ifft2(spectrum).real
        return (field / field.std()).astype(np.float32)

    def _cover(self) -> np.ndarray:
        """The share of each of `COVERS`, (cover, row, column): parcels, mottled at several scales."""
        scale = FOOTPRINT / 0.7  # parcels are drawn for EnMAP's footprint
        parcels = Parcels(self.random, 30 * scale, 4)
        mixtures = self.random.dirichlet([0.8, 0.4, 0.4, 0.15], parcels.count).astype(np.float32)
        rows, columns = np.indices(self.grid.shape) * scale
        shares = np.moveaxis(parcels(mixtures, rows + 0.3 * columns, columns - 0.3 * rows), -1, 0)
        return shares * np.exp([0.12 * self._noise(2) + 0.1 * self._noise(6) for _ in COVERS])

    def reflectance(self, wavelength: np.ndarray, fwhm: float) -> np.ndarray:
        """Of each of `COVERS` in Gaussian bands [nm], (cover, band)."""
        spectra = materials.spectra()[[materials.MATERIALS.index(name) for name in COVERS]]
        return through_bands(spectra, wavelength, np.full(len(wavelength), fwhm)).T

    def write(self, folder: Path) -> Path:
        """The cubes, navigation and sensor models, VNIR's control points, `dem.tif` and `reference.tif`."""
        folder.mkdir(parents=True, exist_ok=True)
        random = deepcopy(self.random)  # so that every call writes the same
        conditions = Conditions(
            sensor_altitude=ELEVATION + FLYING_HEIGHT, sun_distance=float(sun.distance(TIME))
        )
        table = solve.solve(
            conditions, Angles(*sun.position(TIME, *PLACE)), elevation=ELEVATION, aot550=AOT550
        )
        atmosphere = table.at(AOT550, VAPOUR, ELEVATION)
        for name, design in CAMERAS.items():
            sensor, wavelength = self.sensors[name], design.wavelength.round(2)
            fwhm = np.full(len(wavelength), np.diff(wavelength).mean().round(1))
            shares = aircraft.scan(sensor, self.terrain, self.grid, self.cover, design.samples)
            reflectance = np.einsum("clp,cb->lpb", shares, self.reflectance(wavelength, fwhm[0]))
            radiance = atmosphere.resample(wavelength, fwhm).radiance(reflectance).astype(np.float32)
            radiance *= 1 + random.standard_normal(radiance.shape, np.float32) / SIGNAL_TO_NOISE
            hyspex_flight.write_cube(folder / f"demo_{name}.hdr", radiance, wavelength, fwhm, TIME)
            clock = (TIME - TIME.astype("datetime64[D]")).astype(float) + self.seconds[:: design.line_step]
            hyspex.write_navigation(folder / f"demo_{name}_nav.txt", sensor.navigation, clock)
            hyspex.write_sensor_model(folder / f"sensormodel_{name}.txt", sensor.look_angles)
        hyspex.write_control_points(folder / "demo_VNIR_gcp.csv", self._control_points(30, random))
        _write_map(folder / "dem.tif", self.terrain.elevation, self.grid)
        red = np.einsum("crk,c->rk", self.cover, self.reflectance(np.array([660.0]), 60)[:, 0])
        _write_map(folder / "reference.tif", red, self.grid)
        return folder

    def true_boresights(self) -> dict[str, float]:
        """Each camera's roll, pitch and heading offsets [degree], by the name of the metric."""
        return {
            f"{camera.lower()}_{angle}": float(sensor.boresight[axis])
            for axis, angle in enumerate(("roll", "pitch", "heading"))
            for camera, sensor in self.sensors.items()
        }

    def _control_points(self, count: int, random: np.random.Generator) -> hyspex.ControlPoints:
        """Surveyed to a decimetre and picked to a third of a VNIR pixel; every tenth is a blunder."""
        sensor = self.sensors["VNIR"]
        line, pixel = (random.uniform(2, size - 3, count) for size in sensor.shape)
        lon, lat, height = sensor.model.to_terrain(line, pixel, self.terrain)
        east, north = self.grid.projection.forward(lon, lat) + random.normal(0, 0.1, (2, count))
        points = hyspex.ControlPoints(pixel, line, east, north, height, np.arange(count) + 1)
        picked = random.normal(0, 0.3, (2, count)) + 25 * (points.row % 10 == 0)
        return replace(points, line=line + picked[0], pixel=pixel + picked[1])


def _write_map(path: Path, values: np.ndarray, grid: MapGrid) -> None:
    size = {"height": grid.shape[0], "width": grid.shape[1], "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", crs=grid.projection.wkt, transform=grid.transform, **size) as target:
        target.write(values.astype(np.float32), 1)
