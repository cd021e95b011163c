"""One pass over one piece of ground, and what each pixel of a camera sees during it."""

from datetime import date

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.geometry import earth, geoid, sun, timescales
from enmap_nb.geometry.lattice import Lattice
from enmap_nb.geometry.pushbroom import Camera, Pushbroom
from enmap_nb.instrument.facts import FRAME_RATE
from enmap_nb.simulate.flight import Flight
from enmap_nb.simulate.ground import illumination, surroundings
from enmap_nb.simulate.ground.surface import Surface
from enmap_nb.simulate.ground.weather import AtmosphereField, Weather
from enmap_nb.simulate.parameters import DAY
from enmap_nb.simulate.patterns import Plane, step

_NODE_STEP = (1, 8)  # lines and columns between which lines of sight are interpolated
_SKY_STRIDE = 4  # the horizon is traced at every fourth pixel

LAYERS = {
    "longitude": ("longitude", "degrees_east"),
    "latitude": ("latitude", "degrees_north"),
    "height": ("height above the ellipsoid", "m"),
    "elevation": ("elevation above sea level", "m"),
    "sun_zenith": ("sun zenith", "degree"),
    "sun_azimuth": ("sun azimuth", "degree"),
    "view_zenith": ("view zenith", "degree"),
    "view_azimuth": ("view azimuth", "degree"),
    "cos_incidence": ("cosine of the sun's incidence", "1"),
    "sunlit": ("fraction outside the shadows of ridges", "1"),
    "sky_view": ("sky view factor", "1"),
    "aot550": ("aerosol optical thickness at 550 nm", "1"),
    "water_vapour": ("water vapour", "cm"),
    "cloud_opacity": ("opacity of cloud on the way to the sensor", "1"),
    "cloud_brightness": ("relative brightness of that cloud", "1"),
    "shadow_opacity": ("opacity of cloud on the way to the sun", "1"),
}


class World:
    """A surface under a sky, passed over for `frames` exposures about `centre` (longitude, latitude).

    Without `weather` there is no air. `tilt` [degree] and `jitter` [″] are those of `Flight`.
    """

    def __init__(
        self,
        surface: Surface,
        weather: Weather | None,
        centre: tuple[float, float],
        frames: int,
        *,
        day: date = DAY,
        tilt: float = 0.0,
        jitter: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.surface, self.weather, self.plane = surface, weather, Plane(*centre)
        around = np.linspace(-1, 1, 31) * min(15 * frames, 15_000)
        self.mean_elevation = float(
            np.nanmean(surface.elevation(*self.plane.degrees(*np.meshgrid(around, around))))
        )
        self.mean_height = self.mean_elevation + float(geoid.undulation(*centre))
        self.flight = Flight((*centre, self.mean_height), day, frames / FRAME_RATE, tilt, jitter, seed)
        self.times = self.flight.start + np.arange(frames) / FRAME_RATE
        self.sun_distance = float(sun.distance(timescales.gps_to_utc(self.flight.start)))
        air = weather or Weather(aot550=0, water_vapour=0, uniform=True)
        self.atmosphere = AtmosphereField(
            air, self.plane, self.mean_elevation, surface.elevation_range[1], seed
        )

    def sensor_model(self, camera: Camera) -> Pushbroom:
        """The true model of a camera, in which a line is a frame of the whole pass."""
        truth = self.flight.true()
        return Pushbroom.from_samples(truth.orbit(), truth.attitude(), self.times, camera)

    def angles(self, model: Pushbroom, line: np.ndarray, column: np.ndarray) -> Angles:
        """Directions to the sun and the sensor from the mean ground."""
        utc = timescales.gps_to_utc(self.flight.start + line / FRAME_RATE)
        position = model.to_ground(line, column, self.mean_height)
        return Angles(*sun.position(utc, *position), *model.view_angles(line, column, self.mean_height))

    def view(self, model: Pushbroom, lines: range, columns: int) -> xr.Dataset:
        """The `LAYERS` of these lines, and the surface's `fractions` in each pixel and its `background`."""
        margin = surroundings.NEAR_REACH if self.weather else 0
        inner = np.s_[..., margin : margin + len(lines), margin : margin + columns]
        line, column = np.ogrid[lines.start - margin : lines.stop + margin, -margin : columns + margin]
        rays = _Rays(self, model, line, column)
        elevation = rays.ground()
        longitude, latitude = rays.at(elevation)
        whole = self.surface.fractions(longitude, latitude)
        position, elevation = (longitude[inner], latitude[inner]), elevation[inner]
        background = whole
        if self.weather:
            background = surroundings.background(
                self.surface, self.plane, whole, position, self._pixel_size(model)
            )

        angles = self._pixel_angles(model, lines, columns)
        sun_angles = angles[:2]
        rise = illumination.gradient(self.surface, *position)
        aot550, water_vapour = self.atmosphere.columns(*position, elevation)
        opacity, brightness = self.atmosphere.clouds(
            *(values[inner] for values in rays.at(self.atmosphere.cloud_elevation))
        )
        reach = (self.atmosphere.cloud_elevation - elevation) * np.tan(np.radians(sun_angles[0]))
        azimuth = np.radians(sun_angles[1])
        layers = {
            "height": elevation + rays.undulation[inner],
            "elevation": elevation,
            **dict(zip(Angles._fields, angles)),
            "cos_incidence": illumination.incidence(rise, *sun_angles),
            "sunlit": illumination.sunlit(self.surface, *position, *sun_angles),
            "sky_view": (1 + 1 / np.sqrt(1 + (rise**2).sum(axis=0))) / 2
            - self._hidden_sky(model, lines, columns),
            "aot550": aot550,
            "water_vapour": water_vapour,
            "cloud_opacity": opacity,
            "cloud_brightness": brightness,
            "shadow_opacity": self.atmosphere.clouds(
                *step(*position, reach * np.sin(azimuth), reach * np.cos(azimuth))
            )[0],
        }
        layers = {name: np.float32(values) for name, values in layers.items()}
        layers["longitude"], layers["latitude"] = earth.wrap(position[0]), position[1]
        view = xr.Dataset({name: (("line", "column"), layers[name], layer_attrs(name)) for name in LAYERS})
        view["fractions"] = ("material", "line", "column"), np.ascontiguousarray(whole[inner])
        view["background"] = ("material", "line", "column"), background
        return view

    def _pixel_angles(self, model: Pushbroom, lines: range, columns: int) -> list[np.ndarray]:
        lattice = Lattice((len(lines), columns), _NODE_STEP)
        at_nodes = np.array(self.angles(model, np.array(lines)[:, None], lattice.nodes(1)))
        # Azimuths jump, at north and at the nadir; as points of a polar plot the directions do not.
        points = lattice.spread(
            (at_nodes[::2] * np.exp(1j * np.radians(at_nodes[1::2]))).astype(np.complex64)
        )
        return [angle for point in points for angle in (np.abs(point), np.angle(point, deg=True) % 360)]

    def _pixel_size(self, model: Pushbroom) -> tuple[float, float]:
        line = self.times.size / 2 + np.array([0, 1, 0])
        east, north = self.plane.metres(*model.to_ground(line, np.array([0, 0, 1]), self.mean_height))
        along, across = np.hypot(east[1:] - east[0], north[1:] - north[0])
        return along, across

    def _hidden_sky(self, model: Pushbroom, lines: range, columns: int) -> np.ndarray:
        first = lines.start - lines.start % _SKY_STRIDE
        lattice = np.ogrid[
            first : lines.stop + _SKY_STRIDE : _SKY_STRIDE, : columns + _SKY_STRIDE : _SKY_STRIDE
        ]
        rays = _Rays(self, model, *lattice)
        hidden = illumination.hidden_sky(self.surface, *rays.at(rays.ground()))
        on_lattice = np.mgrid[lines.start - first : lines.stop - first, :columns] / _SKY_STRIDE
        return ndimage.map_coordinates(hidden, on_lattice, order=1, mode="nearest")


def layer_attrs(name: str) -> dict[str, str]:
    return dict(zip(("long_name", "units"), LAYERS[name]))


class _Rays:
    """Lines of sight, as straight lines over the surface's range of elevations."""

    def __init__(self, world: World, model: Pushbroom, line: np.ndarray, column: np.ndarray) -> None:
        self._surface = world.surface
        self._low, self._high = np.add(world.surface.elevation_range, (-10, 10))
        lattice = Lattice((line.size, column.size), _NODE_STEP)
        nodes = line, column[:, lattice.nodes(1)]
        undulation = geoid.undulation(*model.to_ground(*nodes, world.mean_height))
        foot, head = (np.array(model.to_ground(*nodes, end + undulation)) for end in (self._low, self._high))
        foot[0], head[0] = (earth.wrap(end[0], world.plane.longitude) for end in (foot, head))
        self.undulation, self._foot = lattice.spread(undulation), lattice.spread(foot)
        self._lean = lattice.spread((head - foot) / (self._high - self._low))

    def at(self, elevation: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude at which the rays pass an elevation [m]."""
        climb = elevation - self._low
        return self._foot[0] + climb * self._lean[0], self._foot[1] + climb * self._lean[1]

    def ground(self) -> np.ndarray:
        """Elevation [m] at which the rays meet the ground: bisection, then the rule of false position."""
        below, above = (np.full(self.undulation.shape, limit) for limit in (self._low, self._high))
        depth, clearance = -self._clearance(below), self._clearance(above)
        for halving in (True, True, False, False, False):
            trial = below + (above - below) * (0.5 if halving else depth / (depth + clearance))
            gap = self._clearance(trial)
            in_air = gap > 0
            above, clearance = np.where(in_air, trial, above), np.where(in_air, gap, clearance)
            below, depth = np.where(in_air, below, trial), np.where(in_air, depth, -gap)
        return below + (above - below) * depth / (depth + clearance)

    def _clearance(self, elevation: np.ndarray) -> np.ndarray:
        return elevation - self._surface.elevation(*self.at(elevation))
