"""Both cameras' cubes as one L1C tile."""

import re
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import model, records
from enmap_nb.airborne.flight import Ground, Scan
from enmap_nb.airborne.mapping import Mapper, grid_under, natural_size
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.formats.raster.grids import band_coordinates
from enmap_nb.geometry import earth, geoid
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.lattice import Lattice
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.scene.recipe import Recipe

# What the cubes' reader had to assume, and the navigation has since told.
KNOWN_FROM_NAVIGATION = ("no_view_angle", "no_view_azimuth", "no_ground_height", "no_sensor_height")


def orthorectify(vnir: Scan, swir: Scan, ground: Ground, *, pixel_size: float | None) -> xr.Dataset:
    """A lazy tile on one grid, sorted by wavelength, with the layers that L2A needs.

    Where only one camera saw the ground, the other's bands are NaN.
    """
    scans = {"VNIR": vnir, "SWIR": swir}
    sensors = [scan.sensor for scan in scans.values()]
    size = pixel_size or max(natural_size(sensor, ground.terrain) for sensor in sensors)
    grid = grid_under(sensors, ground.terrain, size)
    mappers = [Recipe(Mapper.of, sensor, ground.terrain, grid) for sensor in sensors]

    blocks = [
        _resampled(scan.cube["radiance"].data, mapper, grid) for scan, mapper in zip(scans.values(), mappers)
    ]
    wavelength, fwhm = (
        np.concatenate([s.cube[name].values for s in scans.values()]) for name in ("wavelength", "fwhm")
    )
    detector = np.repeat(list(scans), [scan.cube.sizes["band"] for scan in scans.values()])
    order = np.argsort(wavelength, kind="stable")
    radiance = da.concatenate(blocks)[order].rechunk({0: model.BANDS_PER_BLOCK})

    layers = _geometry(sensors, [mapper.get() for mapper in mappers], ground.terrain, grid)
    for name in ("sun_zenith", "sun_azimuth"):
        if name in vnir.cube:
            layers[name] = np.full(grid.shape, float(vnir.cube[name][0, 0]), np.float32)
    tile = xr.Dataset(
        {"radiance": (("band", "y", "x"), radiance, vnir.cube["radiance"].attrs)}
        | {name: (("y", "x"), values, _attrs(name)) for name, values in layers.items()},
        coords=band_coordinates(wavelength[order], fwhm[order], detector[order])
        | {
            "y": grid.to_map(np.arange(grid.shape[0]), 0)[1],
            "x": grid.to_map(0, np.arange(grid.shape[1]))[0],
        },
    )
    tile = tile.rio.write_crs(grid.projection.wkt).rio.write_transform(grid.transform)
    return _described(tile.rio.write_coordinate_system(), vnir, swir, ground)


def _resampled(cube: da.Array, mapper: Recipe[Mapper], grid: MapGrid) -> da.Array:
    cube = cube.rechunk({1: -1, 2: -1})
    chunks = (cube.chunks[0], *((size,) for size in grid.shape))
    return cube.map_blocks(_block, mapper=mapper, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))


def _block(bands: np.ndarray, mapper: Recipe[Mapper]) -> np.ndarray:
    return mapper.get().apply(bands)


def _geometry(
    sensors: Sequence[AirborneSensor], mappers: Sequence[Mapper], ground: Terrain, grid: MapGrid
) -> dict[str, np.ndarray]:
    """Elevation everywhere, and the view angles of VNIR, or of SWIR where it alone saw the ground."""
    lattice = Lattice(grid.shape, (16, 16))
    lon, lat = grid.to_ground(lattice.nodes(0)[:, None], lattice.nodes(1))
    lon, lat, undulation = lattice.spread(
        np.array([earth.wrap(lon, lon[0, 0]), lat, geoid.undulation(lon, lat)])
    )
    elevation = ground.elevation_at(lon, lat)
    zenith, azimuth = np.full((2, *grid.shape), np.nan, np.float32)
    for sensor, mapper in zip(sensors, mappers):
        seen = mapper.plan.covered & np.isnan(zenith)
        point = earth.to_cartesian(lon[seen], lat[seen], (elevation + undulation)[seen])
        sight = sensor.model.position_at(mapper.line[seen]) - point
        zenith[seen], azimuth[seen] = earth.zenith_azimuth(sight, lon.mean(), lat.mean())
    return {"elevation": elevation.astype(np.float32), "view_zenith": zenith, "view_azimuth": azimuth}


def _attrs(name: str) -> dict[str, str]:
    return {"long_name": name.replace("_", " "), "units": "m" if name == "elevation" else "degree"}


def _described(tile: xr.Dataset, vnir: Scan, swir: Scan, ground: Ground) -> xr.Dataset:
    track, own = vnir.sensor.navigation, vnir.cube.attrs
    found = [one for one in records.findings([vnir.cube, swir.cube]) if one.code not in KNOWN_FROM_NAVIGATION]
    if not any(vnir.sensor.boresight):
        text = "VNIR has no boresight offsets: the map is only as well placed as the navigation."
        found.append(records.Finding("no_boresight", "note", text))
    tile = tile.assign_attrs(
        {key: own[key] for key in ("start_time", "stop_time", "processing_time") if key in own},
        level="L1C",
        sensor="HySpex",
        producer="enmap-nb",
        datatake=re.sub(r"(?i)[_.-]?VNIR.*", "", own["datatake"]) or own["datatake"],
        tile=1,
        mean_ground_elevation=float(tile["elevation"].where(tile["view_zenith"].notnull()).mean()),
        sensor_altitude=float(np.mean(track.height - geoid.undulation(track.longitude, track.latitude))),
    )
    boresight = {"VNIR": list(vnir.sensor.boresight), "SWIR": list(swir.sensor.boresight)}
    return records.record(records.add_findings(tile, [*found, *ground.findings]), boresight=boresight)
