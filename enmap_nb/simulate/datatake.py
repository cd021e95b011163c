"""A whole simulated datatake: from the parameters to raw packets, and its truth beside them."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import open_product
from enmap_nb.formats.instrument import truth
from enmap_nb.formats.publish import staged_folder
from enmap_nb.geometry import timescales
from enmap_nb.instrument import tables
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import LINE_OFFSET
from enmap_nb.model import RADIANCE_UNITS
from enmap_nb.scene import terrain
from enmap_nb.scene.parameters import Parameters as DemParameters
from enmap_nb.simulate import downlink
from enmap_nb.simulate.aperture import Aperture, apertures, spectrometers
from enmap_nb.simulate.detector import true_instrument
from enmap_nb.simulate.flight import Samples
from enmap_nb.simulate.ground import maps
from enmap_nb.simulate.ground.landscape import Landscape, default_centre
from enmap_nb.simulate.ground.surface import ImageSurface, Surface, through_bands
from enmap_nb.simulate.ground.weather import Weather
from enmap_nb.simulate.ground.world import World
from enmap_nb.simulate.laboratory import line_spread
from enmap_nb.simulate.parameters import Parameters
from enmap_nb.simulate.recorder import Recorder

LOWEST_SUN = 80.0  # degrees from the zenith
# A view of so many frames is made at once; of fewer for a surface with many spectra.
_BLOCK_FRAMES = 5 * downlink.FRAMES_PER_BLOCK
_PREVIEW_BLOCKS = 2
_CUBE = ("band", "line", "column")


class Datatake:
    """The pass that the parameters describe. Nothing but `preview` and `write` computes pixels."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = p = parameters
        self.frames = p.lines + LINE_OFFSET
        nominal = tables.nominal(p.columns)
        self.instrument = nominal if p.ideal else true_instrument(nominal, p.seed)
        surface, centre = _ground(p)
        weather = Weather(p.aot550, p.water_vapour, p.aerosol, cloud_cover=p.cloud_cover)
        self.world = World(
            surface, weather, centre, self.frames, day=p.day, tilt=p.tilt, jitter=p.jitter, seed=p.seed
        )
        self.start_time = timescales.gps_to_utc(self.world.times[:1])[0]
        self._spectrometers = spectrometers(self.instrument, downlink.OPTICS_TEMPERATURE)
        self._model = self.world.sensor_model(self._spectrometers["VNIR"].camera)
        sun_zenith = np.max(
            self.world.angles(self._model, np.array([0, self.frames]), np.array(p.columns / 2)).sun_zenith
        )
        if sun_zenith > LOWEST_SUN:
            raise ParameterError(
                f"The sun is {sun_zenith:.0f}° from the zenith at latitude {centre[1]:g}° on {p.day}, "
                f"more than {LOWEST_SUN:g}°. Choose another simulate.day."
            )
        size = _BLOCK_FRAMES if len(surface.names) <= 40 else downlink.FRAMES_PER_BLOCK
        self._blocks = [range(first, min(first + size, self.frames)) for first in range(0, self.frames, size)]
        self._previewed: dict[range, xr.Dataset] = {}

    @cached_property
    def apertures(self) -> dict[str, Aperture]:
        return apertures(self.world, self._spectrometers)

    def navigation(self) -> Samples:
        """Orbit and attitude as the satellite reports them."""
        p = self.parameters
        direction = np.random.default_rng([p.seed, 7]).uniform(0, 2 * np.pi)
        error = p.pointing_error * np.cos(direction), p.pointing_error * np.sin(direction)
        return self.world.flight.measured(error, noise=not p.ideal)

    def preview(self, wavelengths: tuple[float, ...] = (460, 550, 650, 860)) -> xr.Dataset:
        """The start of the pass as VNIR sees it: layers, and `reflectance` and `radiance` in a few bands."""
        centres = self._spectrometers["VNIR"].wavelength
        bands = [int(np.abs(centres - near).argmin()) for near in wavelengths]
        parts = []
        for block in self._blocks[:_PREVIEW_BLOCKS]:
            self._previewed[block] = self._wider_view("VNIR", block)
            view, radiance = self._seen("VNIR", block, bands)
            parts.append(view.assign(radiance=(_CUBE, radiance, {"units": RADIANCE_UNITS})))
        view = xr.concat(parts, "line")
        spectra = through_bands(
            self.world.surface.spectra, centres[bands], self._spectrometers["VNIR"].fwhm[bands]
        )
        view["reflectance"] = _CUBE, np.tensordot(spectra, view["fractions"].values, 1)
        return view.drop_dims("material").assign_coords(wavelength=("band", centres[bands]))

    def write(self, out: Path, replace: bool = False) -> None:
        """Write the packets to `out/raw` and the truth to `out/truth`, a block of frames at a time."""
        with (
            staged_folder(out / "raw", replace=replace) as raw,
            staged_folder(out / "truth", replace=replace) as kept,
        ):
            recorder = Recorder(kept, self.instrument, self.world, self._blocks, self._seen)
            downlink.write_datatake(
                raw,
                self.instrument,
                recorder.radiance,
                frames=self.frames,
                start_time=self.start_time,
                navigation=self.navigation(),
                datatake=self.parameters.seed + 1,
                seed=self.parameters.seed,
                noise=not self.parameters.ideal,
                watch=recorder.watch,
            )

    def write_maps(self, folder: Path) -> tuple[Path, Path]:
        """Write `dem.tif` and `reference.tif`. The demo's reference shows the crops of another year."""
        surface, plane = self.world.surface, self.world.plane
        if isinstance(surface, Landscape):
            surface = Landscape((plane.longitude, plane.latitude), seed=self.parameters.seed, season=1)
        return (
            maps.write_dem(folder / "dem.tif", self.world, self._model),
            maps.write_reference(folder / "reference.tif", self.world, self._model, surface),
        )

    def summary(self, out: Path) -> dict[str, object]:
        """Key figures of what `write` left in `out`."""
        kept = truth.open_truth(out / "truth")
        middle = kept.isel(line=self.frames // 2, column=self.parameters.columns // 2)
        return {
            "start_time": f"{np.datetime_as_string(self.start_time, 's')}Z",
            "lines": self.parameters.lines,
            **{name: float(middle[name]) for name in ("longitude", "latitude", "sun_zenith", "view_zenith")},
            "cloud_percent": 100 * float((kept["cloud_opacity"] > 0.5).mean()),
            "raw_megabytes": sum(path.stat().st_size for path in (out / "raw").iterdir()) / 1e6,
        }

    def _wider_view(self, detector: str, block: range) -> xr.Dataset:
        if detector == "VNIR" and block in self._previewed:
            return self._previewed[block]
        return self.apertures[detector].view(
            range(block.start - line_spread.REACH, block.stop + line_spread.REACH)
        )

    def _seen(self, detector: str, block: range, bands: Sequence[int]) -> tuple[xr.Dataset, np.ndarray]:
        """A block's view, and its radiance in some of the detector's bands after their line spread."""
        view = self._wider_view(detector, block)
        own = self.instrument.isel(band=detector_slices(self.instrument)[detector]).isel(band=list(bands))
        radiance = self.apertures[detector].radiance(view, bands)
        line_spread.apply(radiance, own["blur_along"].values, own["blur_across"].values)
        inner = slice(line_spread.REACH, -line_spread.REACH)
        return view.isel(line=inner), radiance[:, inner]


def _ground(p: Parameters) -> tuple[Surface, tuple[float, float]]:
    given = None if p.longitude is None or p.latitude is None else (p.longitude, p.latitude)
    if p.reflectance is None:
        centre = given or default_centre(p.columns)
        return Landscape(centre, seed=p.seed), centre
    cube = open_product(p.reflectance)
    if "reflectance" not in cube or "y" not in cube.dims or cube.rio.crs is None:
        raise ProductError(
            f"{p.reflectance} is not reflectance on a map. Give an L2A product or a georeferenced ENVI cube."
        )
    image = cube["reflectance"]
    if "good_band" in image.coords:
        image = image.isel(band=image["good_band"].values)
    surface = ImageSurface(image, terrain.load(cube, DemParameters(files=p.dem)))
    return surface, given or surface.centre
