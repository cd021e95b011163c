"""L1B tiles straight from the aperture, with their truth: the quick way to test what follows L1B."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from pyproj import Transformer

from enmap_nb import __version__
from enmap_nb.geometry import timescales
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.instrument import optics, tables
from enmap_nb.instrument.bands import detector_slices, noise
from enmap_nb.instrument.facts import OPTICS_REFERENCE, SENSOR
from enmap_nb.model import BANDS_PER_BLOCK, RADIANCE_UNITS
from enmap_nb.scene import georeference
from enmap_nb.scene.georeference import without_rigorous_model
from enmap_nb.simulate.aperture import Aperture, apertures, spectrometers
from enmap_nb.simulate.ground import maps
from enmap_nb.simulate.ground.landscape import Landscape, default_centre
from enmap_nb.simulate.ground.surface import Surface, through_bands
from enmap_nb.simulate.ground.weather import Weather
from enmap_nb.simulate.ground.world import World
from enmap_nb.simulate.parameters import DAY

_CUBE = ("band", "line", "column")


@dataclass(frozen=True)
class Simulation:
    """Adjacent L1B `tiles`, and the world that they show."""

    tiles: list[xr.Dataset]
    world: World
    apertures: dict[str, Aperture]

    def truth(self, index: int = 0, detector: str = "VNIR") -> xr.Dataset:
        """What a detector's pixels saw in `tiles[index]`: `world.LAYERS`, `fractions` by `material`, and
        the ground's `reflectance` in all of the tile's bands."""
        tile = self.tiles[index]
        lines = tile.sizes["line"]
        view = self.apertures[detector].view(range(index * lines, (index + 1) * lines))
        reflectance = self._mix(tile, view["fractions"].values)
        view = view.assign_coords({"material": list(self.world.surface.names), **tile["wavelength"].coords})
        return view.assign(reflectance=(_CUBE, reflectance))

    def reflectance_on(self, tile: xr.Dataset) -> xr.DataArray:
        """The ground's true reflectance in the bands and on the map grid of an L1C or L2A tile."""
        to_degrees = Transformer.from_crs(tile.rio.crs, "EPSG:4326", always_xy=True)
        fractions = self.world.surface.fractions(*to_degrees.transform(*np.meshgrid(tile["x"], tile["y"])))
        coords = {**tile["wavelength"].coords, "y": tile["y"], "x": tile["x"]}
        return xr.DataArray(self._mix(tile, fractions), coords, ("band", "y", "x"))

    def write_dem(self, path: Path) -> Path:
        return maps.write_dem(path, self.world, self._model)

    def write_reference(self, path: Path, surface: Surface | None = None) -> Path:
        """A red orthoimage of the same ground, or of another `surface`, such as another season's."""
        return maps.write_reference(path, self.world, self._model, surface or self.world.surface)

    @property
    def _model(self) -> Pushbroom:
        return next(iter(self.apertures.values())).model

    def _mix(self, tile: xr.Dataset, fractions: np.ndarray) -> np.ndarray:
        spectra = through_bands(self.world.surface.spectra, tile["wavelength"].values, tile["fwhm"].values)
        return np.tensordot(spectra, fractions, 1)


def simulate_l1b(
    lines: int = 96,
    columns: int = 96,
    *,
    tiles: int = 1,
    wavelengths: Sequence[float] | None = None,
    surface: Surface | None = None,
    centre: tuple[float, float] | None = None,
    day: date = DAY,
    weather: Weather | None = Weather(),  # noqa: B008
    tilt: float = 0.0,
    jitter: float = 0.0,
    pointing_error: tuple[float, float] = (0.0, 0.0),
    smile: bool = False,
    keystone: bool = False,
    noisy: bool = False,
    rigorous: bool = False,
    true_instrument: xr.Dataset | None = None,
    optics_temperature: float = OPTICS_REFERENCE,
    lazy: bool = False,
    seed: int = 0,
) -> Simulation:
    """Tiles of `lines` × `columns` in DLR's geometry, where SWIR sees the ground 20 lines before VNIR.

    wavelengths : keeps only the bands nearest to these [nm]
    surface, centre : by default the demo's landscape, which moves to any longitude and latitude
    weather : None leaves out the air, which is much quicker
    tilt, jitter, pointing_error : see `Flight`; with an error, the tiles' geometry is wrong by as much
    smile, keystone, noisy : those of the instrument, which the tiles describe correctly
    rigorous : keeps the rigorous sensor model beside the RPCs, as our own L1B does
    true_instrument : calibration tables that hold in place of the nominal ones, unknown to the tiles
    lazy : computes radiance on demand, in flat memory
    """
    centre = centre or getattr(surface, "centre", default_centre(columns))
    world = World(
        surface or Landscape(centre, seed=seed),
        weather,
        centre,
        tiles * lines,
        day=day,
        tilt=tilt,
        jitter=jitter,
        seed=seed,
    )
    known = tables.nominal(columns)
    actual = known if true_instrument is None else true_instrument
    if wavelengths is not None:
        chosen = np.unique(np.abs(known["wavelength"].values - np.array(wavelengths)[:, None]).argmin(axis=1))
        known, actual = known.isel(band=chosen), actual.isel(band=chosen)
    seen = apertures(world, spectrometers(actual, optics_temperature, smile, keystone))

    cameras = optics.cameras(known, optics_temperature)
    if not keystone:
        cameras = {name: camera.band(len(camera.across) // 2) for name, camera in cameras.items()}
    navigation = world.flight.measured(pointing_error, noise=False)
    products = []
    for index in range(tiles):
        span = range(index * lines, (index + 1) * lines)
        radiance = _radiance(seen, known, span, seed if noisy else None)
        tile = _tile(
            radiance if lazy else da.from_array(radiance.compute(), radiance.chunks), known, world, index + 1
        )
        if smile:
            shift = (known["pixel_wavelength"] - known["wavelength"]).values
            tile["smile"] = (
                ("band", "smile_power"),
                polynomial.polyfit(np.arange(1, columns + 1), shift.T, 4).T,
            )
        times = dict.fromkeys(cameras, world.times[span])
        tile = georeference.attach(
            tile, navigation.orbit(), navigation.attitude(), cameras, times, world.mean_elevation
        )
        products.append(tile if rigorous else without_rigorous_model(tile))
    return Simulation(products, world, seen)


def _radiance(seen: dict[str, Aperture], instrument: xr.Dataset, lines: range, seed: int | None) -> da.Array:
    def block(view: xr.Dataset, name: str, first_band: int, bands: range) -> np.ndarray:
        radiance = seen[name].radiance(view, bands)
        if seed is not None:
            part = instrument.isel(band=first_band + np.array(bands))
            random = np.random.default_rng([seed, 6, lines.start, first_band + bands.start])
            radiance += noise(part, radiance) * random.standard_normal(radiance.shape, np.float32)
        return radiance

    blocks = []
    for name, place in detector_slices(instrument).items():
        view = dask.delayed(seen[name].view)(lines)
        count = place.stop - place.start
        for first in range(0, count, BANDS_PER_BLOCK):
            bands = range(first, min(first + BANDS_PER_BLOCK, count))
            shape = len(bands), len(lines), instrument.sizes["column"]
            blocks.append(
                da.from_delayed(dask.delayed(block)(view, name, place.start, bands), shape, np.float32)
            )
    return da.concatenate(blocks)


def _tile(radiance: da.Array, instrument: xr.Dataset, world: World, number: int) -> xr.Dataset:
    start = np.datetime_as_string(timescales.gps_to_utc(world.flight.start), "s")
    coords = {name: instrument[name].variable for name in ("wavelength", "fwhm", "detector")}
    return xr.Dataset(
        {"radiance": (_CUBE, radiance, {"long_name": "radiance", "units": RADIANCE_UNITS})},
        coords={**coords, "band": np.arange(1, len(radiance) + 1)},
        attrs={
            "level": "L1B",
            "sensor": SENSOR,
            "datatake": "DT0000000001",
            "tile": number,
            "producer": "enmap-nb",
            "processor_version": __version__,
            "processing_time": f"{start}Z",
        },
    )
