"""Where an L1B tile's features lie against where its RPCs put them: its shift field.

VNIR is matched with a reference orthoimage. SWIR is matched with VNIR in the bands that they share, which
look alike and so give far less bias than a reference would. Only the tile's RPCs are used, whoever made them.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from affine import Affine
from scipy import ndimage

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import find_products
from enmap_nb.formats.auxiliary.reference import Reference, open_reference, read_onto
from enmap_nb.geometry import earth, geoid
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import Projection, utm
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.instrument.facts import OPTICS_REFERENCE, PIXEL
from enmap_nb.instrument.tables import field_position
from enmap_nb.l1c.tiepoints import matching_image
from enmap_nb.l1c.tiepoints.detectors import overlap_bands
from enmap_nb.matching import filters, pyramid
from enmap_nb.records import warn
from enmap_nb.scene import terrain
from enmap_nb.scene.parameters import DemLike, as_dem
from enmap_nb.scene.parameters import Parameters as Dem

_SEARCH = 20  # pixels; the mission allows a pointing error of 500 m
_POINTS = 600
_FINEST_CELL = 15.0  # m


def open_scenes(sources: Sequence[Path]) -> list[xr.Dataset]:
    """The L1B tiles among the sources, lazy."""
    tiles = [ref.open() for source in sources for ref in find_products(source) if ref.level == "l1b"]
    if not tiles:
        raise ProductError(
            f"{', '.join(map(str, sources))} holds no L1B product. Give those of three or more scenes."
        )
    return tiles


def measure_scenes(
    tiles: Sequence[xr.Dataset], *, reference: Sequence[Path], dem: DemLike = None
) -> xr.Dataset:
    """The tie points of `measure` in all tiles, against the orthoimages `reference`."""
    references, section = open_reference([Path(path) for path in reference]), as_dem(dem)
    points = xr.concat([measure(tile, references, section) for tile in tiles], "point")
    if terrain.is_given(section):
        return points
    return warn(points, "Without a DEM, relief passes for errors of the lines of sight.", code="no_dem")


def measure(tile: xr.Dataset, references: Sequence[Reference], dem: Dem) -> xr.Dataset:
    """Tie points: at `line` and `column` (`field`), the true line of sight lies `along` and `across` [″]
    further ahead and to the right than the tile says. Where `relative`, it is SWIR's less VNIR's.

    Each point has its `sigma` [″], its `scene`, and the `warming` of the optics [K], NaN if unknown.
    """
    if not references:
        raise ParameterError("There is nothing to match with. Set geometric.reference.")
    ground = terrain.load(tile, dem)
    grid = range(tile.sizes["line"]), range(tile.sizes["column"])

    def located(rpc: Rpc) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lon, lat, elevation = geolayer(rpc, *grid, ground)
        return lon, lat, elevation + geoid.undulation(lon, lat)

    image, rpc = _one_band(matching_image(tile, references), "VNIR")
    place = located(rpc)
    found = [_points(_reference_at(references, *place[:2]), image, rpc, place[2], relative=False)]
    shared = overlap_bands(tile)
    if set(shared["detector"].values) == {"VNIR", "SWIR"}:
        (vnir, vnir_rpc), (swir, swir_rpc) = (_one_band(shared, name) for name in ("VNIR", "SWIR"))
        place = located(swir_rpc)
        expected = _resampled(vnir, *vnir_rpc.to_image(*place))
        found.append(_points(expected, swir, swir_rpc, place[2], relative=True))
    points = xr.concat(found, "point")
    temperature = tile.attrs.get("optics_temperature", np.nan)
    constant = {
        "scene": tile.attrs["datatake"],
        "warming": temperature - OPTICS_REFERENCE,
        "tile": tile.attrs["tile"],
    }
    return points.assign(
        {name: ("point", np.full(points.sizes["point"], value)) for name, value in constant.items()}
    )


def _one_band(bands: xr.Dataset, detector: str) -> tuple[np.ndarray, Rpc]:
    """The mean of a detector's neighbouring bands, and the RPCs of the middle one."""
    own = bands.isel(band=bands["detector"].values == detector)
    return own["radiance"].values.mean(axis=0), Rpc(own["rpc"].values[own.sizes["band"] // 2])


def _reference_at(references: Sequence[Reference], lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    crs = utm(lon[0, 0], lat[0, 0])
    cell = max(min(reference.pixel_size for reference in references), _FINEST_CELL)
    anywhere = MapGrid(
        Projection.near(crs, lon[0, 0]), Affine(cell, 0, -cell / 2, 0, -cell, cell / 2), (1, 1)
    )
    grid = anywhere.covering(lon[::8, ::8], lat[::8, ::8], margin=24)
    return _resampled(read_onto(references, crs, grid.transform, grid.shape)[0], *grid.to_image(lon, lat))


def _resampled(image: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """By a quintic spline, which displaces fine detail least; NaN within two pixels of a gap or the edge."""
    gaps = ~np.isfinite(image)
    if gaps.all():
        return np.full(row.shape, np.nan, np.float32)
    position = np.nan_to_num([row, column], nan=-9)
    unusable = ndimage.binary_dilation(gaps, iterations=2, border_value=1)
    values = ndimage.map_coordinates(filters.without_gaps(image), position, order=5, mode="nearest")
    return np.where(ndimage.map_coordinates(unusable, position, order=0, cval=True), np.nan, values)


def _points(
    expected: np.ndarray, image: np.ndarray, rpc: Rpc, height: np.ndarray, relative: bool
) -> xr.Dataset:
    matches = pyramid.match(expected, image, search=4 if relative else _SEARCH, points=_POINTS)
    line, column = matches.moving.T
    # A feature that comes late in the image was seen by a line of sight that lags.
    along, across = -_angles_per_pixel(rpc, image.shape, float(np.nanmean(height))) @ matches.shift.T
    field = np.interp(column, np.arange(image.shape[1]), field_position(image.shape[1]))
    layers = {"line": line, "column": column, "field": field, "along": along, "across": across}
    layers |= {"sigma": PIXEL * matches.sigma, "relative": np.full(len(matches), relative)}
    return xr.Dataset({name: ("point", values) for name, values in layers.items()})


def _angles_per_pixel(rpc: Rpc, shape: tuple[int, ...], height: float) -> np.ndarray:
    """The angles [″] ahead and to the right (rows) that a line and a column (columns) span at the sensor."""
    line, column = np.array(shape)[:, None] / 2 + [[0, 1, 0, 0], [0, 0, 1, 0]]
    heights = height + np.array([0, 0, 0, 100.0])
    here, *others = earth.to_cartesian(*rpc.to_ground(line, column, heights), heights)
    steps, up = np.array(others[:2]) - here, others[2] - here
    right = np.cross(steps[0], up)
    axes = np.array([np.cross(up, right), right])
    spans = axes / np.linalg.norm(axes, axis=1, keepdims=True) @ steps.T
    return spans * PIXEL / abs(spans[1, 1])
