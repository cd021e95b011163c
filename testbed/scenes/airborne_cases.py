"""The four real HySpex records, and the paper's scene flown with real navigation over real texture."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.formats import text
from enmap_nb.formats.sensors import hyspex
from enmap_nb.geometry import geoid
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.matching.matches import Matches
from enmap_nb.simulate import aircraft

CRS = "EPSG:32606"
# Horizontal RMS [m] of the checked fits, from the data's README.
CHECKED_RMS = {"20200625_vnir": 1.24, "20200912_swir": 0.37, "20200522_vnir": 0.35, "20200522_swir": 0.42}

BORESIGHT = np.array([-1.52, -0.50, -0.45])
GROUND_HEIGHT, FLYING_HEIGHT = 762.2, 1000.0  # m
LINES, LINE_SPACING, TEXEL = 7800, 0.5, 1.0
SIGNAL_TO_NOISE = 100.0


def record_files(data: Path, name: str) -> tuple[Path, Path, Path]:
    folder = data / "hyspex"
    sensor_model = next(folder.glob(f"sensormodel_{name[-4:].upper()}*rotated.txt"))
    return folder / f"{name}_nav.csv", sensor_model, folder / f"{name}_gcp.csv"


def record(data: Path, name: str) -> tuple[AirborneSensor, hyspex.ControlPoints, np.ndarray]:
    """The sensor without PARGE's offsets, the control points, and those offsets."""
    navigation, sensor_model, control = record_files(data, name)
    sensor = AirborneSensor.read(navigation, sensor_model, CRS, "parge")
    table = text.read_table(data / "hyspex" / "parge_boresight.csv")
    row = table.strings("line").index(name)
    offsets = {angle: table.numbers(f"{angle}_deg")[row] for angle in ("roll", "pitch", "heading")}
    if table.numbers("already_in_nav")[row]:
        track = sensor.navigation
        raw = {angle: getattr(track, angle) - offset for angle, offset in offsets.items()}
        sensor = replace(sensor, navigation=replace(track, **raw))
    return sensor, hyspex.read_control_points(control), np.array(list(offsets.values()))


def with_wrong_third(points: hyspex.ControlPoints, seed: int, *, added: bool) -> hyspex.ControlPoints:
    """A third of the points lie 10 to 100 m off: further ones if `added`, else some of those there are."""
    random = np.random.default_rng(seed)
    count = len(points.row)
    wrong = random.choice(count, count // 2 if added else count // 3, replace=False)
    if added:
        index = np.concatenate([np.arange(count), wrong])
        points = hyspex.ControlPoints(**{name: values[index] for name, values in vars(points).items()})
        wrong = np.arange(count, len(index))
    error = np.zeros(len(points.row), complex)
    error[wrong] = random.uniform(10, 100, len(wrong)) * np.exp(2j * np.pi * random.random(len(wrong)))
    return replace(points, easting=points.easting + error.real, northing=points.northing + error.imag)


def without_wrong_third(points: hyspex.ControlPoints, seed: int) -> hyspex.ControlPoints:
    """Only the points that the same draw leaves right."""
    right = with_wrong_third(points, seed, added=False).easting == points.easting
    return hyspex.ControlPoints(**{name: values[right] for name, values in vars(points).items()})


def mosaic(data: Path) -> np.ndarray:
    """Sentinel-2 and Landsat images, one above the other, of like brightness and contrast."""
    with rasterio.open(data / "zion" / "landsat8_b5.tif") as source:
        zion = source.read(1, masked=True)
    with rasterio.open(next((data / "s2_pair").glob("ref_*"))) as source:
        fields = source.read(1, window=((0, source.height), (source.width - zion.shape[1], source.width)))
    panels = [np.log(panel.astype("f4")) for panel in (zion, np.ma.masked_equal(fields, 0))]
    return np.exp(0.25 * np.vstack([((panel - panel.mean()) / panel.std()).filled(0) for panel in panels]))


@dataclass(frozen=True)
class Scene:
    """The sensors as the operator knows them, that is, without SWIR's boresight."""

    vnir: AirborneSensor
    swir: AirborneSensor
    grid: MapGrid
    terrain: Terrain

    @classmethod
    def of_paper(cls, data: Path, *, relief: float, lines: slice = slice(None)) -> "Scene":
        """`relief` is the standard deviation of the hills [m]; `lines` picks a part."""
        real = record(data, "20200625_vnir")[0]
        track = real.navigation.at(np.linspace(0, real.shape[0] - 1, LINES))
        stretch = LINES * LINE_SPACING / np.linalg.norm(real.position[-1] - real.position[0])
        lon, lat = track.longitude.mean(), track.latitude.mean()
        track = replace(
            track,
            latitude=lat + stretch * (track.latitude - lat),
            height=track.height - track.height.mean() + GROUND_HEIGHT + FLYING_HEIGHT,
        )
        flown = np.arange(LINES)[lines]
        vnir = replace(real, navigation=track.at(flown), look_angles=aircraft.look_angles(1600, 34))
        swir = replace(real, navigation=track.at(flown[::2]), look_angles=aircraft.look_angles(320, 27))

        projection, shape = Projection.near(CRS, lon), (4628, 1128)
        x, y = projection.forward(lon, lat)
        corner = Affine(TEXEL, 0, x - TEXEL * shape[1] / 2, 0, -TEXEL, y + TEXEL * shape[0] / 2)
        hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(470, 115)), 12)
        elevation = GROUND_HEIGHT - geoid.undulation(lon, lat) + relief * (hills - hills.mean()) / hills.std()
        terrain = Terrain(elevation, corner @ Affine.scale(10), CRS)
        return cls(vnir, swir, MapGrid(projection, corner, shape), terrain)

    def images(self, texture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(1)
        cameras = ((self.vnir, (1, 1), 1.0), (self.swir.with_boresight(BORESIGHT), (2, 4), 0.8))
        images = [
            gain * aircraft.scan(s, self.terrain, self.grid, texture[None], rays)[0]
            for s, rays, gain in cameras
        ]
        vnir, swir = (image + random.standard_normal(image.shape, "f4") / SIGNAL_TO_NOISE for image in images)
        return vnir, swir

    def matches(self, count: int, false_share: float) -> Matches:
        """Made from the geometry, with errors of 0.3 SWIR pixel; false ones lie anywhere within 60 m."""
        random = np.random.default_rng(2)
        in_swir = random.uniform(0.05, 0.95, (count, 2)) * self.swir.shape
        ground = self.swir.with_boresight(BORESIGHT).model.to_terrain(*in_swir.T, self.terrain)
        in_vnir = np.column_stack(self.vnir.model.to_image(*ground))
        in_swir += random.normal(0, 0.3, in_swir.shape)
        false = random.random(count) < false_share
        in_vnir[false] += random.uniform(-120, 120, (false.sum(), 2))
        return Matches(in_vnir, in_swir, np.ones(count), np.ones(count))

    def true_error(self, angles: np.ndarray) -> float:
        """RMS distance on the ground between SWIR's pixels under these angles and under the true ones [m]."""
        lines, pixels = (np.linspace(0, size - 1, 40) for size in self.swir.shape)
        places = [
            self.grid.projection.forward(
                *self.swir.with_boresight(a).model.to_terrain(lines[:, None], pixels, self.terrain)[:2]
            )
            for a in (angles, BORESIGHT)
        ]
        return float(np.sqrt((np.subtract(*places) ** 2).sum(axis=0).mean()))


def mostly_false(matches: Matches) -> Matches:
    """Four in five matches get a partner anywhere within 120 VNIR pixels."""
    random = np.random.default_rng(3)
    false = random.permutation(len(matches))[:, None] < 0.8 * len(matches)
    return replace(
        matches, reference=matches.reference + false * random.uniform(-120, 120, (len(matches), 2))
    )
