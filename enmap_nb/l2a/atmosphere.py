"""The atmosphere of a run of tiles: solved once, and read at each pixel.

A tile holds no table, but the few numbers that define one, as JSON text in its attribute `atmosphere`.
Solutions are remembered by those numbers, so a tile that was stored and read again finds the same table.
"""

import json
from dataclasses import asdict
from functools import lru_cache

import numpy as np
import xarray as xr

from enmap_nb.atmosphere import profile
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE, Angles, Conditions
from enmap_nb.atmosphere.directions import MOST_LISTED, DirectionRange
from enmap_nb.atmosphere.lookup import Pixels
from enmap_nb.atmosphere.solve import solve as solve_table
from enmap_nb.atmosphere.table import AtmosphereTable, BandTable
from enmap_nb.l2a import layers, runs
from enmap_nb.l2a.memo import remembered
from enmap_nb.l2a.parameters import Number
from enmap_nb.l2a.runs import Run
from enmap_nb.records import note, warn
from enmap_nb.scene import cells, masks
from enmap_nb.scene.grid import centre_of, thinned, typical
from enmap_nb.sensors import sensor_of

DEFINITION = "atmosphere"
STATE = ("aot550", "water_vapour", "elevation")
ANGLES = Angles._fields
COLUMNS = ("source_column_vnir", "source_column_swir")

FIRST_AOT550, FIRST_VAPOUR = 0.15, 1.5  # until they are retrieved
TOP_OF_ATMOSPHERE = 100_000.0  # m
# Areas of directions [degree²] from which points are solved one by one, and too many of them get a warning.
# Interpolation over 1500 errs by 0.01 in the blue.
LISTED_FROM, DOUBTED_FROM = 30.0, 150.0


def solve(
    run: Run,
    *,
    ozone: Number,
    pressure: Number,
    aot550: Number = "auto",
    aerosol: str = "auto",
    angstrom: Number = "auto",
) -> list[xr.Dataset]:
    """Solve the run's atmosphere, and start the layers `aot550` and `water_vapour` at typical values.

    ozone : [DU]        pressure : on the ground at the run's mean elevation [hPa]
    """
    heights = np.array([(np.nanmin(z), np.nanmean(z), np.nanmax(z)) for z in map(_elevations, run)])
    mean_elevation = float(heights[:, 1].mean())
    sensor = run[0].attrs.get("sensor_altitude")
    place, start = centre_of(run[len(run) // 2]), run[0].attrs.get("start_time")
    if ozone == "auto" and (place is None or not start):
        ozone = Conditions.ozone
        reason = f"The place or date is unknown, so ozone is taken as {ozone:.0f} DU."
        run = [note(tile, reason, code="ozone_assumed", ozone=ozone) for tile in run]
    elif ozone == "auto":
        day = np.datetime64(start[:10]).item().timetuple().tm_yday  # type: ignore[index]
        ozone = profile.ozone_climatology(place[1], place[0], day)  # type: ignore[index]
    conditions = Conditions(
        ozone=ozone,
        sea_level_pressure=(
            STANDARD_PRESSURE if pressure == "auto" else profile.sea_level_pressure(pressure, mean_elevation)
        ),
        sensor_altitude=sensor if sensor is not None and sensor < TOP_OF_ATMOSPHERE else None,
        sun_distance=masks.sun_distance(run[0]),
    )
    samples = np.hstack([[thinned(tile[name], 24).values.ravel() for name in ANGLES] for tile in run])
    angles = Angles(*samples[:, np.isfinite(samples).all(axis=0)])
    directions = DirectionRange.through(angles)
    if directions.area > LISTED_FROM and runs.are_points(run):
        directions = DirectionRange.listing(angles) or directions
        if directions.area > DOUBTED_FROM:
            reason = (
                "The points' angles differ too widely for one table of the atmosphere, which can cost 0.01 "
                f"of reflectance. Correct them in groups of like angles, or of at most {MOST_LISTED}."
            )
            run = [warn(tile, reason, code="angles_far_apart", area=directions.area) for tile in run]
    definition = {
        "conditions": asdict(conditions),
        "directions": [directions.centre.tolist(), directions.axes.tolist(), directions.degrees],
        "elevation": [float(np.nanmin(heights)), float(np.nanmax(heights))],
    }
    known = {
        DEFINITION: json.dumps(definition, default=float),
        "ozone": float(ozone),
        "surface_pressure": float(profile.pressure(mean_elevation, conditions.sea_level_pressure)),
    }
    run = [
        layers.put(tile, "water_vapour", FIRST_VAPOUR, long_name="water vapour", units="cm").assign_attrs(
            known
        )
        for tile in run
    ]
    return with_aerosol(run, aot550=aot550, aerosol=aerosol, angstrom=angstrom)


def with_aerosol(run: Run, *, aot550: Number, aerosol: str, angstrom: Number) -> list[xr.Dataset]:
    """The run under this aerosol, with a table that covers its thickness. `auto` is a typical rural one."""
    first = FIRST_AOT550 if aot550 == "auto" else aot550
    run = _redefined(
        run,
        {
            "aerosol": "rural" if aerosol == "auto" else aerosol,
            "angstrom": None if angstrom == "auto" else angstrom,
        },
        thickest=max(1.0, 1.2 * first),
    )
    attrs = {"long_name": "aerosol optical thickness at 550 nm", "units": "1"}
    return [layers.put(tile, "aot550", first, **attrs) for tile in run]


def solve_again(run: Run, *, aerosol: str, thickest: float) -> list[xr.Dataset]:
    """The run under another aerosol type, or with a table that reaches to a greater thickness."""
    nodes = table_of(run[0]).elevation
    return _redefined(run, {"aerosol": aerosol}, thickest=thickest, elevation=[nodes[0], nodes[-1]])


def _redefined(run: Run, conditions: dict[str, object], **entries: object) -> list[xr.Dataset]:
    definition = json.loads(run[0].attrs[DEFINITION]) | entries
    definition["conditions"] |= conditions
    text = json.dumps(definition, default=float)
    return [tile.assign_attrs({DEFINITION: text, "aerosol": conditions["aerosol"]}) for tile in run]


def table_of(tile: xr.Dataset) -> AtmosphereTable:
    """The tile's atmosphere on the fine spectral grid."""
    return _solved(tile.attrs[DEFINITION])


@lru_cache(maxsize=3)
def _solved(text: str) -> AtmosphereTable:
    definition = json.loads(text)
    centre, axes, degrees = definition["directions"]
    return solve_table(
        Conditions(**definition["conditions"]),
        DirectionRange(np.array(centre), np.reshape(axes, (-1, 3)), tuple(degrees)),
        elevation=definition["elevation"],
        aot550=(0, definition["thickest"]),
    )


def bands_of(tile: xr.Dataset) -> BandTable:
    """The atmosphere in the bands that the tile has, and in each column's own if it has `column_shift`."""
    return _in_bands(tile)[:]  # a copy, so that the dense grids which it may keep go with it


def bands_key(tile: xr.Dataset) -> tuple[object, ...]:
    """All that decides `bands_of`."""
    names = [name for name in ("wavelength", "fwhm", "detector", "column_shift") if name in tile.variables]
    return tile.attrs[DEFINITION], sensor_of(tile).name, *(tile.variables[name].values for name in names)


@remembered(bands_key, kept=24)
def _in_bands(tile: xr.Dataset) -> BandTable:
    sensor, table = sensor_of(tile), table_of(tile)
    if measured := sensor.responses_at(tile["wavelength"].values):
        return table.resample_responses(*measured)
    smile = tile["column_shift"].values if "column_shift" in tile else None
    return table.resample(tile["wavelength"], tile["fwhm"], smile, sensor.detector_index(tile))


def typical_state(run: Run) -> tuple[float, float, float]:
    """Aerosol thickness, water vapour [cm] and elevation [m] of the run's middle."""
    states = np.array([[typical(tile, name) for name in STATE] for tile in run])
    known = states[np.isfinite(states).all(axis=1)]
    aot550, vapour, elevation = (
        np.median(known, axis=0).tolist() if len(known) else (FIRST_AOT550, FIRST_VAPOUR, 0)
    )
    return aot550, vapour, elevation


def typical_angles(tile: xr.Dataset) -> Angles:
    return Angles(*(typical(tile, name) for name in ANGLES))


def angles_of(state: dict[str, np.ndarray] | xr.Dataset) -> Angles:
    """Each pixel's angles, from a tile or from the values of its layers."""
    return Angles(*(np.asarray(state[name]) for name in ANGLES))


def state_of(tile: xr.Dataset) -> dict[str, xr.DataArray]:
    """The layers that place a pixel in the table."""
    columns = COLUMNS if "column_shift" in tile else ()
    return {name: tile[name] for name in (*STATE, *ANGLES, *columns)}


def locate(bands: BandTable, state: dict[str, np.ndarray]) -> Pixels:
    """Place pixels in the table, given the values of the layers that `state_of` names."""
    columns = [state[name] for name in COLUMNS if name in state] or None
    aot550, vapour, elevation = (state[name] for name in STATE)
    return bands.locate(aot550, vapour, elevation, angles_of(state), columns)


def cell_state(
    state: dict[str, np.ndarray], size: int, usable: np.ndarray, start: tuple[int, int] = (0, 0)
) -> dict[str, np.ndarray]:
    """The state's mean over the usable pixels of each cell."""

    def mean(values: np.ndarray) -> np.ndarray:
        return cells.cell_means(values, size, usable, start)

    def mean_azimuth(values: np.ndarray) -> np.ndarray:
        return np.degrees(np.arctan2(mean(np.sin(np.radians(values))), mean(np.cos(np.radians(values)))))

    return {name: (mean_azimuth if "azimuth" in name else mean)(values) for name, values in state.items()}


def _elevations(tile: xr.Dataset) -> np.ndarray:
    elevation, seen = tile["elevation"].values, layers.has_data(tile)
    return elevation[seen] if seen.any() else elevation
