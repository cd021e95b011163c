"""Ground with known geometry, imaged by a sensor whose pointing is wrong, and the error of its L1C.

Two bands of each detector hold the true easting and northing of each pixel, so that the product's own pixels
tell how far from their place they landed.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from pyproj import CRS, Transformer
from scipy import ndimage
from scipy.spatial.transform import Rotation

from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.navigation import Attitude, Orbit
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.geometry.terrain import Terrain, apply
from enmap_nb.l1c import stages
from enmap_nb.scene import georeference
from enmap_nb.scene.georeference import without_rigorous_model
from testbed.scenes import orbit
from testbed.scenes.matching_cases import write

# What each wavelength [nm] shows: a Landsat band, or a coordinate.
BANDS = {
    "VNIR": {420.0: "x", 425.0: "y", 482.0: 2, 561.0: 3, 865.0: 5, 950.0: 5},
    "SWIR": {945.0: 5, 2300.0: "x", 2400.0: "y"},
}
SIGNAL_TO_NOISE = 200
SUN = 31.0, 135.0  # zenith and azimuth of the Zion image


@dataclass(frozen=True)
class Site:
    """Images by Landsat band number on one grid, and the terrain under them."""

    images: dict[int, np.ndarray]
    transform: Affine
    crs: CRS
    terrain: Terrain
    dem: Path
    reference: Path

    @property
    def middle(self):
        rows, columns = self.images[4].shape
        return apply(self.transform, columns / 2, rows / 2)

    @property
    def centre(self):
        return Transformer.from_crs(self.crs, 4326, always_xy=True).transform(*self.middle)

    def seen(self, detector, x, y, seed):
        """A detector's bands, for pixels that look at these map coordinates."""
        column, row = apply(~self.transform, x, y)
        random = np.random.default_rng(seed)
        shown = {"x": x - self.middle[0], "y": y - self.middle[1]}
        for number in set(BANDS[detector].values()) - set(shown):
            image = self.images[number]
            at = [row - 0.5, column - 0.5]
            values = ndimage.map_coordinates(np.nan_to_num(image, nan=np.nanmean(image)), at, mode="nearest")
            shown[number] = np.where(
                ndimage.map_coordinates(np.isnan(image), at, order=0, cval=1), np.nan, values
            )
        bands = []
        for content in BANDS[detector].values():
            noise = 0 if content in ("x", "y") else random.normal(0, 1 / SIGNAL_TO_NOISE, x.shape)
            bands.append(shown[content] * (1 + noise))
        return np.array(bands, "f4")


def zion(data, folder, centre=None):
    """Landsat 8 on SRTM, with the red band as the reference; a `centre` moves all of it there."""
    images = {}
    for number in (2, 3, 4, 5):
        with rasterio.open(data / "zion" / f"landsat8_b{number}.tif") as source:
            images[number] = source.read(1, masked=True).astype("f4").filled(np.nan)
            transform, crs = source.transform, CRS(source.crs.to_wkt())
    with rasterio.open(data / "zion" / "srtm.tif") as source:
        ground = Terrain(source.read(1), source.transform, source.crs.to_wkt())
    site = Site(images, transform, crs, ground, data / "zion" / "srtm.tif", data / "zion" / "landsat8_b4.tif")
    if centre is None:
        return site
    rows, columns = images[4].shape
    x, y = apply(transform, *np.meshgrid(np.arange(columns) + 0.5, np.arange(rows) + 0.5))
    elevation = ground.elevation_at(*Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y))
    return _placed(images, elevation, centre, folder)


def invented(folder, centre=(11.0, 47.0), size=400, seed=0, relief=120.0):
    """Random texture on random hills, anywhere on Earth."""
    random = np.random.default_rng(seed)

    def field(*widths):
        parts = [ndimage.gaussian_filter(random.normal(size=(size, size)), width) for width in widths]
        return sum(part / part.std() for part in parts) / len(parts) ** 0.5

    common = field(1.2, 3, 8)
    images = {number: (100 + 10 * common + 2 * field(2)).astype("f4") for number in (2, 3, 4, 5)}
    return _placed(images, 900 + relief * field(20), centre, folder)


def _placed(images, elevation, centre, folder):
    crs = CRS.from_dict({"proj": "sterea", "lon_0": centre[0], "lat_0": centre[1], "datum": "WGS84"})
    rows, columns = elevation.shape
    transform = Affine(30, 0, -15 * columns, 0, -30, 15 * rows)
    dem = write(folder / "dem.tif", elevation.astype("f4"), crs.to_wkt(), transform)
    reference = write(folder / "reference.tif", images[4], crs.to_wkt(), transform, nodata=np.nan)
    return Site(images, transform, crs, Terrain(elevation, transform, crs), dem, reference)


def acquire(
    site, lines, columns, *, tiles=1, tilt=0.0, error=(0.0, 0.0), swir_error=(0.0, 0.0), rigorous=False
):
    """L1B tiles. With an `error` [m; forward, right], the attitude is also wrong by a yaw of 0.02° and
    drifts by 5 m a second; `swir_error` [pixel] is that of the SWIR detector's mounting."""
    flight = orbit.Flight.over(*site.centre, tilt)
    times, position, velocity, quaternions = flight.samples()
    angles = np.array([-error[1], error[0], 0]) / 653e3
    if any(error):
        angles = angles + np.radians([0, 0, 0.02]) + np.outer(times - orbit.EPOCH, [4, -3, 0]) / 653e3
    measured = Attitude(times, (Rotation.from_quat(quaternions) * Rotation.from_rotvec(angles)).as_quat())
    known = {"VNIR": orbit.camera(columns), "SWIR": orbit.camera(columns, ahead=19.6)}
    mounting = np.array([-swir_error[1], swir_error[0], 0]) * orbit.PIXEL_ANGLE
    actual = known | {"SWIR": replace(known["SWIR"], mounting=tuple(mounting))}

    line_times = orbit.line_times(tiles * lines)
    parts = []
    for seed, (detector, camera) in enumerate(actual.items()):
        model = Pushbroom.from_samples(*flight.navigation(), line_times, camera)
        x, y, elevation = geolayer(model, range(tiles * lines), range(columns), site.terrain, site.crs)
        parts.append(site.seen(detector, x, y, seed))
    radiance = np.concatenate(parts)

    products = []
    for index in range(tiles):
        span = slice(index * lines, (index + 1) * lines)
        tile = georeference.attach(
            as_tile(radiance[:, span], index + 1),
            Orbit(times, position, velocity),
            measured,
            known,
            dict.fromkeys(known, line_times[span]),
            elevation[span].mean(),
        )
        tile["corner_sun_zenith"][:], tile["corner_sun_azimuth"][:] = SUN
        products.append(tile if rigorous else without_rigorous_model(tile))
    return products


def as_tile(radiance, number=1):
    wavelength = [centre for bands in BANDS.values() for centre in bands]
    coords = {
        "band": np.arange(len(wavelength)) + 1,
        "wavelength": ("band", wavelength),
        "fwhm": ("band", np.full(len(wavelength), 10.0)),
        "detector": ("band", [detector for detector, bands in BANDS.items() for _ in bands]),
    }
    attrs = {"level": "L1B", "datatake": "DT0000000007", "tile": number}
    return xr.Dataset({"radiance": (("band", "line", "column"), radiance)}, coords, attrs)


def process(tiles, dem=(), **settings):
    """The L1C products, and the figures of their registration. Bands of coordinates are not destriped."""
    products = stages.orthorectify(tiles, dem=dem, **{"destripe": False, **settings})
    figures = stages.metrics(products)
    return products, {name: figures[name] for name in figures if name not in ("projection", "pixel")}


def direct(tiles, dem=(), **settings):
    """The products of the tiles' own geometry."""
    return process(tiles, dem, adjust=False, coregister=False, **settings)[0]


def errors(product, site, detector="VNIR"):
    """East and north (2, y, x) from where a pixel is to what it shows [m]; NaN along the swath's edge."""
    chosen = [centre for centre, content in BANDS[detector].items() if content in ("x", "y")]
    shown = product["radiance"].isel(band=np.isin(product["wavelength"], chosen)).values
    to_site = Transformer.from_crs(product.rio.crs.to_wkt(), site.crs, always_xy=True)
    place = np.array(to_site.transform(*np.meshgrid(product["x"], product["y"])))
    # The outer half pixel repeats the last pixel's value.
    inner = ndimage.binary_erosion(np.isfinite(shown[0]), iterations=2)
    return np.where(inner, shown + np.reshape(site.middle, (2, 1, 1)) - place, np.nan)


def rms(fields):
    """Root mean square length of the vectors of several tiles."""
    return float(np.sqrt(np.nanmean(np.concatenate([(field**2).sum(axis=0).ravel() for field in fields]))))


def true_rmse(products, site):
    return rms([errors(product, site) for product in products])


def visible_rmse(products, site):
    """Without ground that cliffs hide from the sensor, and the two pixels around it."""
    fields = []
    for product in products:
        rpc = georeference.detector_models(product)["VNIR"][1]
        to_degrees = Transformer.from_crs(product.rio.crs.to_wkt(), 4326, always_xy=True)
        lon, lat = to_degrees.transform(*np.meshgrid(product["x"], product["y"]))
        height = site.terrain.height_at(lon, lat)
        hidden = rpc.to_terrain(*rpc.to_image(lon, lat, height), site.terrain)[2] > height + 1
        fields.append(np.where(ndimage.maximum_filter(hidden, 5), np.nan, errors(product, site)))
    return rms(fields)


def detector_mismatch(products, site):
    """RMS distance between what VNIR and SWIR show [pixel of 30 m]."""
    return rms([errors(product, site, "SWIR") - errors(product, site) for product in products]) / 30


def seam_mismatch(first, second):
    """The largest distance between what two tiles show in the pixels that they share [pixel of 30 m]."""
    one, other = xr.align(*(tile["radiance"][:2] for tile in (first, second)))
    return float(np.nanmax(np.linalg.norm(one.values - other.values, axis=0))) / 30


def holes(products):
    """Empty pixels inside the mosaic, plus the pieces beyond one into which it falls, over all bands."""
    masks = [_numbered(product["radiance"].notnull()) for product in products]
    filled = xr.concat(masks, "tile", join="outer", fill_value=False)
    bands = filled.any("tile").values
    enclosed = sum(int((ndimage.binary_fill_holes(band) & ~band).sum()) for band in bands)
    return enclosed + sum(ndimage.label(band, np.ones((3, 3)))[1] - 1 for band in bands)


def _numbered(layer):
    """With whole numbers of pixels as coordinates, which tiles of one grid share exactly."""
    steps = {dim: abs(float(layer[dim][1] - layer[dim][0])) for dim in ("y", "x")}
    return layer.assign_coords(
        {dim: np.floor(layer[dim] / step + 0.25).astype(int) for dim, step in steps.items()}
    )
