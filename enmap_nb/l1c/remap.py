"""Moving an orthoimage: onto another grid, and by the correction that tie points gave.

An order that was orthorectified with a pointing error is not just shifted. Its lines of sight met the
terrain in the wrong place, so on slopes the error grows or shrinks. Given a DEM and the view's direction,
each pixel is therefore lifted off the terrain along its line of sight, moved, and laid down again.
A tile carries the correction as `displacement`, with the grid on which it was found, and that direction as
`lean`.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike

from enmap_nb.errors import ProductError
from enmap_nb.geometry import earth, geoid
from enmap_nb.geometry.displacement import Displaced, terms
from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.lattice import Lattice, sample
from enmap_nb.geometry.resample import Plan
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.geometry.terrain import Terrain, along_ray
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import detector_models
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.recipe import Recipe
from enmap_nb.scene.terrain import Ground, load

LEAST_ZENITH = 3.0  # degree; a steeper view counts as straight down
STEP = 16


@dataclass(frozen=True, eq=False)
class Leaning(SensorModel):
    """Parallel lines of sight through a map's pixels; they move by `lean` [row, column] for each metre up."""

    grid: MapGrid
    lean: np.ndarray

    def to_ground(self, line: ArrayLike, column: ArrayLike, height: ArrayLike) -> Pair:
        down, across = np.multiply.outer(self.lean, height)
        return self.grid.to_ground(line + down, column + across)

    def to_image(self, lon: ArrayLike, lat: ArrayLike, height: ArrayLike) -> Pair:
        row, column = self.grid.to_image(lon, lat)
        down, across = np.multiply.outer(self.lean, height)
        return row - down, column - across


def model_of(tile: xr.Dataset) -> Leaning | None:
    """The uncorrected model of a tile that is on a map."""
    grid = footprint.map_grid(tile)
    return Leaning(grid, tile["lean"].values if "lean" in tile else np.zeros(2)) if grid else None


def with_lean(tile: xr.Dataset) -> xr.Dataset:
    """The tile with the direction of its view, if its RPCs give an oblique one."""
    grid = footprint.map_grid(tile)
    if grid is None or "rpc" not in tile:
        return tile
    _, rpc = next(iter(detector_models(tile).values()))
    line, column, _, _, height = rpc.offset
    if not rpc.view_angles(line, column, height)[0] > LEAST_ZENITH:
        return tile
    pixels = np.array(grid.to_image(*rpc.to_ground(line, column, height + np.array([0.0, 100.0]))))
    lean = np.diff(pixels)[:, 0] / 100
    return tile.assign(lean=("displacement_axis", lean)) if np.isfinite(lean).all() else tile


def hidden_error(tile: xr.Dataset, dem: Dem) -> float:
    """The RMS error [m] that ground behind cliffs adds to a tile with `lean`; no tie point can show it.

    What an order has filled in there may stem from anywhere up to the edge that hides it.
    """
    model, terrain = model_of(tile), load(tile, dem)
    assert model is not None
    rows, columns = model.grid.shape
    lon, lat = model.grid.to_ground(np.arange(0, rows, 3)[:, None], np.arange(0, columns, 3))
    edge = model.to_terrain(*model.to_image(lon, lat, terrain.height_at(lon, lat)), terrain)
    apart = earth.to_cartesian(*edge[:2], 0.0) - earth.to_cartesian(lon, lat, 0.0)
    return float(np.sqrt((apart**2).sum(axis=-1).mean()))


def with_displacement(tile: xr.Dataset, coefficients: np.ndarray) -> xr.Dataset:
    """`coefficients` of `displacement.terms`, of which only the constant and the two slopes may be used."""
    grid = footprint.map_grid(tile)
    assert grid is not None
    attrs = {"transform": list(grid.transform[:6])}
    return tile.assign(displacement=(("displacement_axis", "displacement_term"), coefficients, attrs))


def displacement_of(tile: xr.Dataset) -> np.ndarray:
    """The correction, counted from the first pixel that the tile has now."""
    grid = footprint.map_grid(tile)
    if "displacement" not in tile or grid is None:
        return 0 * terms([0, 0], 0)
    step = ~Affine(*tile["displacement"].attrs["transform"]) @ grid.transform
    if not step.almost_equals(Affine.translation(step.c, step.f), 1e-6):
        raise ProductError(
            f"{tile.attrs.get('source', 'The tile')} was thinned or resampled after its adjustment. "
            "Do that before adjust_pointing; afterwards it can only be cropped."
        )
    coefficients = tile["displacement"].values.copy()
    coefficients[:, 0] = coefficients @ terms(round(step.f, 6), round(step.c, 6))
    return coefficients


def outline(model: Leaning, coefficients: np.ndarray) -> Pair:
    """Longitudes and latitudes of the moved image, to its outer pixels' centres."""
    return Displaced(model.grid, coefficients).to_ground(*footprint.spread_over(model.grid.shape), 0.0)


def plans(model: Leaning, coefficients: np.ndarray, ground: Recipe[Ground], target: MapGrid) -> list[Plan]:
    """The one plan for all bands. It is made backwards, from each pixel of the target."""
    lattice = Lattice(target.shape, (STEP, STEP))
    lon, lat = target.to_ground(lattice.nodes(0)[:, None], lattice.nodes(1))
    place = np.array(model.grid.to_image(lon, lat))
    if model.lean.any():
        source = _redraped(model, coefficients, ground.get().terrain, lattice, lon, lat)
    else:
        source = lattice.spread(place + np.moveaxis(terms(*place) @ coefficients.T, -1, 0))
    size = np.reshape(model.grid.shape, (2, 1, 1))
    return [Plan(*source).where(((source >= -0.5) & (source <= size - 0.5)).all(axis=0))]


def _redraped(
    model: Leaning,
    coefficients: np.ndarray,
    terrain: Terrain,
    lattice: Lattice,
    lon: np.ndarray,
    lat: np.ndarray,
) -> np.ndarray:
    """Where the line of sight that truly saw each target pixel was laid on the terrain."""
    height = terrain.levels[1] + geoid.undulation(lon, lat)
    place = np.array(model.grid.to_image(lon, lat))
    moved = place + np.subtract(
        Displaced(model, coefficients).to_image(lon, lat, height), model.to_image(lon, lat, height)
    )
    own, cells, higher = (
        np.array(terrain.to_cell(*model.grid.to_ground(*pixels)))
        for pixels in (place, moved, moved + 100 * model.lean[:, None, None])
    )
    own, cells, slope = (
        lattice.spread(part.astype(np.float32)) for part in (own, cells, (higher - cells) / 100)
    )
    rise = (terrain.levels[:, None, None] - sample(terrain.elevation, *own)).astype(np.float32)

    def met_above(start: np.ndarray) -> np.ndarray:
        """How far above each target pixel its line of sight, started here, first meets the ground."""
        return along_ray(rise, terrain.intersect(*(start[:, None] + slope[:, None] * rise)))

    # No line of sight reached ground behind a cliff; what the order has filled in there is only shifted.
    seen = met_above(own) < 1.0
    return lattice.spread(moved) + np.multiply.outer(model.lean, np.where(seen, met_above(cells), 0))
