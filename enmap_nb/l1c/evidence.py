"""From tie points on orthoimages to a correction of a run's sensor models, and whether to trust it."""

import gc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from enmap_nb.geometry import adjustment, earth
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.l1c import grids, ortho, remap, seams
from enmap_nb.l1c.corrections import Corrections
from enmap_nb.model import cube, grid_dims
from enmap_nb.scene import footprint, terrain
from enmap_nb.scene.georeference import detector_models
from enmap_nb.scene.grid import grid_shape
from enmap_nb.scene.parameters import Parameters as Dem

FEWEST_POINTS = 8
FEWEST_AGREEING = 0.5
WORST_RMSE = 1.0  # pixels
ROLES = ("control", "check", "blunder")
POINT_COLUMNS = ("longitude", "latitude", "east_before", "north_before", "east_after", "north_after", "role")


class Found(NamedTuple):
    """The tie points that one detector of the run's tile at `position` gave."""

    position: int
    detector: str
    points: xr.Dataset


@dataclass(frozen=True)
class Observations:
    """One tile's tie points: the pixel that shows each feature, and the ground that it should show."""

    index: int
    model: SensorModel
    pixels: np.ndarray
    ground: earth.Triple
    sigma: np.ndarray  # m


@dataclass(frozen=True)
class Estimate:
    """reason : why the geometry is to be left alone; empty if the correction holds
    points : `longitude` and `latitude` of the truth, `role`, and the error [m] east and north (`axis`)
        `before` and `after` the correction
    uncertainty : of the correction over the whole run, also where there are no points [m]
    """

    parameters: np.ndarray
    reason: str = ""
    points: xr.Dataset = field(default_factory=xr.Dataset)
    uncertainty: float = np.nan
    pixel_size: float = np.nan

    def as_variable(self, dim: str, **attrs: object) -> xr.Variable:
        """The points as a table that a tile can carry; the correction itself is in its sensor models."""
        table = np.empty((0, len(POINT_COLUMNS)))
        if self.points:
            role = [ROLES.index(name) for name in self.points["role"].values]
            parts = (self.points[name].values for name in ("longitude", "latitude", "before", "after"))
            table = np.column_stack([*parts, role])
        figures = {"reason": self.reason, "uncertainty": self.uncertainty, "pixel_size": self.pixel_size}
        legend = {"columns": " ".join(POINT_COLUMNS), "roles": " ".join(ROLES)}
        return xr.Variable((dim, "tie_point_column"), table, legend | figures | attrs)

    @classmethod
    def of_variable(cls, variable: xr.DataArray) -> "Estimate":
        table, attrs = variable.values, variable.attrs
        columns = {
            "longitude": ("point", table[:, 0]),
            "latitude": ("point", table[:, 1]),
            "before": (("point", "axis"), table[:, 2:4]),
            "after": (("point", "axis"), table[:, 4:6]),
            "role": ("point", np.array(ROLES)[table[:, 6].astype(int)]),
        }
        points = xr.Dataset(columns if len(table) else {})
        return cls(
            np.zeros(0), attrs["reason"], points, float(attrs["uncertainty"]), float(attrs["pixel_size"])
        )

    def rms(self, role: str, when: str) -> float:
        """Root mean square length [m] of the errors `before` or `after`, or of the `correction`."""
        chosen = self.points.isel(point=self.points["role"].values == role)
        errors = chosen["before"] - chosen["after"] if when == "correction" else chosen[when]
        return float(np.sqrt((errors**2).sum("axis").mean())) if chosen.sizes["point"] else np.nan

    @property
    def largest_correction(self) -> float:
        """[pixel]"""
        return (
            float(np.hypot(*(self.points["before"] - self.points["after"]).values.T).max()) / self.pixel_size
        )

    @property
    def scatter(self) -> float:
        """The median error [m] of all points after the correction; infinite without any."""
        return float(np.median(np.hypot(*self.points["after"].values.T))) if self.points else np.inf

    @property
    def check_rmse(self) -> float:
        """Check points lie only where points were found, so the fit's uncertainty counts if it is larger."""
        return max(self.rms("check", "after"), self.uncertainty)


def carried(tiles: Sequence[xr.Dataset], name: str) -> list[tuple[list[int], xr.DataArray]]:
    """For each run of tiles, their numbers and the table of tie points that they carry as `name`."""
    runs = {
        (tile.attrs["datatake"], *np.atleast_1d(tile[name].attrs["tiles"]).tolist()): tile[name]
        for tile in tiles
        if name in tile
    }
    return [(numbers, table) for (_, *numbers), table in runs.items()]


def orthoimage(
    image: xr.Dataset, run: Sequence[xr.Dataset], dem: Dem, window: MapGrid | None = None
) -> xr.Dataset:
    """A few bands in memory: on `window`, or the UTM grid of their run, or the map that they are on."""
    target = grids.Target(window, bounded=True) if window else _target(run[len(run) // 2])
    layers = [
        name for name, layer in image.items() if layer.ndim > 1 and set(grid_dims(image)) & set(layer.dims)
    ]
    image = image.drop_vars([name for name in layers if name != cube(image).name])
    mapped = ortho.to_map(seams.Extended(image), target, dem, resampling="cubic")
    assert mapped is not None
    gc.collect()  # rioxarray's accessor ties each earlier orthoimage into a cycle, and they would pile up
    return mapped.compute()


def window_around(image: xr.Dataset, line: float, column: float, reach: int, dem: Dem) -> MapGrid:
    """The part of an `orthoimage`'s grid within `reach` pixels of a pixel of the image."""
    grid = _target(image).grid or footprint.map_grid(image)
    assert grid is not None
    centre = np.array([[line], [column]])
    if "rpc" in image and "line" in image.dims:
        model = _model(image, str(image["detector"].values[0]))
        centre = np.array(grid.to_image(*model.to_terrain(centre[0], centre[1], terrain.load(image, dem))))
    top, left = (round(at) - reach for at in centre.ravel().tolist())
    return grid.window(top, left, (2 * reach, 2 * reach))


def _target(tile: xr.Dataset) -> grids.Target:
    return grids.choose([tile], crs="utm", pixel_size=None, like=None)


def _observe(
    run: Sequence[xr.Dataset],
    corrections: Corrections,
    found: Sequence[Found],
    dem: Dem,
    parameters: np.ndarray | None,
) -> list[Observations]:
    """Take tie points back to the pixels that show them, through the models corrected by `parameters`."""
    observations = []
    for index, detector, points in found:
        model = _model(run[index], detector)
        used = model if parameters is None else corrections.corrected(index, model, parameters)
        on_map = Projection.around(points.attrs["crs"], float(points["x"][0]), float(points["y"][0]))
        seen = on_map.inverse(points["x"].values, points["y"].values)
        true = on_map.inverse(points["x_ref"].values, points["y_ref"].values)
        ground = terrain.load(run[index], dem)
        pixels = np.column_stack(used.to_image(*seen, ground.height_at(*seen)))
        observations.append(
            Observations(index, model, pixels, (*true, ground.height_at(*true)), points["sigma"].values)
        )
    return observations


def estimate(
    run: Sequence[xr.Dataset], found: Sequence[Found], dem: Dem, start: np.ndarray | None = None
) -> Estimate:
    """One solution for the run. `start` is the earlier one with which the orthoimages were made, if any."""
    corrections = Corrections(run)
    observations = _observe(run, corrections, found, dem, start)
    start = np.zeros(len(corrections.prior)) if start is None else start
    count = sum(len(part.pixels) for part in observations)
    if count < FEWEST_POINTS:
        return Estimate(0 * start, f"only {count} tie points were found")
    seen, design = (
        np.concatenate(parts)
        for parts in zip(*(corrections.linearised(o.index, o.model, start, o.ground) for o in observations))
    )
    pixel_size = _pixel_size(observations[0])
    solution = adjustment.solve(
        design,
        np.concatenate([part.pixels for part in observations]) - seen + design @ start,
        np.concatenate([part.sigma for part in observations]) / pixel_size,
        np.concatenate([corrections.position(part.index, part.pixels) for part in observations]),
        corrections.prior,
    )
    points = xr.concat([_errors(part, corrections, solution.parameters) for part in observations], "point")
    points["role"] = "point", np.select([solution.control, solution.check], ["control", "check"], "blunder")
    everywhere = np.concatenate([_probe(index, tile, corrections) for index, tile in enumerate(run)])
    result = Estimate(
        solution.parameters, "", points, solution.uncertainty(everywhere) * pixel_size, pixel_size
    )

    agreeing = int(solution.control.sum() + solution.check.sum())
    if agreeing < max(FEWEST_POINTS, FEWEST_AGREEING * count) or solution.check.sum() < 2:
        return replace(result, reason=f"only {agreeing} of {count} tie points agree with each other")
    # A large error is better corrected roughly than not at all.
    if result.check_rmse > max(WORST_RMSE * pixel_size, result.rms("check", "before") / 2):
        remedy = "" if terrain.is_given(dem) else " (on relief it takes a DEM)"
        return replace(result, reason=f"corrected, it would still be {result.check_rmse:.0f} m off{remedy}")
    return result


def _model(tile: xr.Dataset, detector: str) -> SensorModel:
    return remap.model_of(tile) or detector_models(tile)[detector][0]


def _pixel_size(part: Observations) -> float:
    line, column = part.pixels[0, :, None] + np.array([(0, 1, 0), (0, 0, 1)])
    corners = earth.to_cartesian(*part.model.to_ground(line, column, part.ground[2][0]), 0.0)
    return float(np.sqrt(np.linalg.norm(np.cross(*(corners[1:] - corners[0])))))


def _errors(part: Observations, corrections: Corrections, parameters: np.ndarray) -> xr.Dataset:
    lon, lat, height = part.ground
    errors: dict[str, tuple] = {"longitude": ("point", lon), "latitude": ("point", lat)}
    models = {"before": part.model, "after": corrections.corrected(part.index, part.model, parameters)}
    for when, model in models.items():
        placed = earth.to_cartesian(*model.to_ground(part.pixels[:, 0], part.pixels[:, 1], height), height)
        offset = placed - earth.to_cartesian(lon, lat, height)
        errors[when] = ("point", "axis"), np.einsum("nij,nj->ni", earth.local_axes(lon, lat)[:, :2], offset)
    return xr.Dataset(errors)


def _probe(index: int, tile: xr.Dataset, corrections: Corrections) -> np.ndarray:
    """The design of points all over a tile."""
    model = remap.model_of(tile) or next(iter(detector_models(tile).values()))[0]
    line, column = (axis[4::10] for axis in footprint.spread_over(grid_shape(tile)))
    height = tile.attrs.get("mean_ground_elevation", 0.0)
    lon, lat = np.reshape(model.to_ground(line, column, height), (2, -1))
    return corrections.linearised(index, model, np.zeros(len(corrections.prior)), (lon, lat, height))[1]
