"""The atmosphere of a run of tiles: solved once, carried in each tile's attribute `sky`, read per pixel."""

from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr

from enmap_nb.atmosphere import profile
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE, Angles, Conditions
from enmap_nb.atmosphere.lookup import Pixels
from enmap_nb.atmosphere.solve import solve as solve_table
from enmap_nb.atmosphere.table import AtmosphereTable, BandTable
from enmap_nb.l2a import layers, runs
from enmap_nb.l2a.daylight import LOW_SUN, require_daylight
from enmap_nb.l2a.parameters import Number
from enmap_nb.l2a.runs import Run
from enmap_nb.model import good_band_index, good_bands, grid_dims
from enmap_nb.records import note, warn
from enmap_nb.scene import cells, masks
from enmap_nb.scene.grid import centre_of, thinned, typical
from enmap_nb.scene.masks import spectral_tests

STATE = ("aot550", "water_vapour", "elevation")
ANGLES = Angles._fields
COLUMNS = ("source_column_vnir", "source_column_swir")

FIRST_AOT550, FIRST_VAPOUR = 0.15, 1.5  # until they are retrieved
ESTIMATED_FROM = (432, 440, 670, 1650, *(at for at, _ in spectral_tests.BANDS.values()))  # nm
TOP_OF_ATMOSPHERE = 100_000.0  # m


@dataclass(frozen=True, eq=False)
class Sky:
    table: AtmosphereTable
    angles: Angles  # the sample that the table was solved for
    bands: BandTable
    numbers: np.ndarray  # the tile's `band` coordinate when `bands` was made

    def __deepcopy__(self, memo: dict) -> "Sky":
        return self  # xarray copies attributes


def prepare(run: Run) -> list[xr.Dataset]:
    """Place tiles that have elevation and angles on the run's grid, and make their masks."""
    prepared = []
    for tile in runs.placed(run):
        tile = layers.compute(tile, ["elevation", *ANGLES, *COLUMNS])
        zenith = typical(tile, "sun_zenith")
        require_daylight(zenith, tile.attrs.get("source", "The tile"))
        if zenith > LOW_SUN:
            tile = warn(tile, f"The sun is over {LOW_SUN:.0f}° from the zenith, beyond what was validated.")
        prepared.append(_with_masks(tile))
    good = np.all([good_bands(tile) for tile in prepared], axis=0)
    return [tile.assign_coords(good_band=("band", good)) for tile in prepared]


def _with_masks(tile: xr.Dataset) -> xr.Dataset:
    """Where a band that the estimates need turns out empty, the next one stands in."""
    while True:
        wanted = np.unique([good_band_index(tile, wavelength) for wavelength in ESTIMATED_FROM])
        counts = tile["radiance"].isel(band=wanted).count(grid_dims(tile)).data
        classified = masks.classify(tile, evidence=True)
        counts, found = dask.compute(
            counts, classified[[*masks.FLAGS, *masks.PROBABILITIES, "cirrus_signal"]]
        )
        good = good_bands(tile).copy()
        good[wanted[counts < counts.max() / 2]] = False
        if np.array_equal(good, good_bands(tile)):
            return layers.compute(tile.assign(found), map(str, found))
        tile = tile.assign_coords(good_band=("band", good))


def solve(
    run: Run, *, aot550: Number, aerosol: str, angstrom: Number, ozone: Number, pressure: Number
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
        run = [
            note(tile, f"The place or date is unknown, so ozone is taken as {ozone:.0f} DU.") for tile in run
        ]
    elif ozone == "auto":
        day = np.datetime64(start[:10]).item().timetuple().tm_yday  # type: ignore[index]
        ozone = profile.ozone_climatology(place[1], place[0], day)  # type: ignore[index]
    conditions = Conditions(
        aerosol="rural" if aerosol == "auto" else aerosol,
        angstrom=None if angstrom == "auto" else angstrom,
        ozone=ozone,
        sea_level_pressure=(
            STANDARD_PRESSURE if pressure == "auto" else profile.sea_level_pressure(pressure, mean_elevation)
        ),
        sensor_altitude=sensor if sensor is not None and sensor < TOP_OF_ATMOSPHERE else None,
        sun_distance=masks.sun_distance(run[0]),
    )
    samples = np.hstack([[thinned(tile[name], 24).values.ravel() for name in ANGLES] for tile in run])
    angles = Angles(*samples[:, np.isfinite(samples).all(axis=0)])
    first = FIRST_AOT550 if aot550 == "auto" else aot550
    table = solve_table(conditions, angles, elevation=heights, aot550=(0, max(1.0, 1.2 * first)))
    surface = float(profile.pressure(mean_elevation, conditions.sea_level_pressure))

    started = []
    for tile in with_table(run, table, angles):
        tile = layers.put(tile, "aot550", first, long_name="aerosol optical thickness at 550 nm", units="1")
        tile = layers.put(tile, "water_vapour", FIRST_VAPOUR, long_name="water vapour", units="cm")
        started.append(tile.assign_attrs(ozone=float(ozone), surface_pressure=surface))
    return started


def solve_again(run: Run, *, aerosol: str, thickest: float) -> list[xr.Dataset]:
    """The run under another aerosol type, or with a table that reaches to a greater thickness."""
    sky: Sky = run[0].attrs["sky"]
    conditions = replace(sky.table.conditions, aerosol=aerosol)
    table = solve_table(conditions, sky.angles, elevation=sky.table.elevation, aot550=(0, thickest))
    return with_table(run, table, sky.angles)


def with_table(run: Run, table: AtmosphereTable, angles: Angles) -> list[xr.Dataset]:
    """Resample the table to the run's bands, and to each column's own if it has `column_shift`."""
    first = run[0]
    smile = first["column_shift"].values if "column_shift" in first else None
    bands = table.resample(first["wavelength"], first["fwhm"], smile, first["detector"].values == "SWIR")
    sky = Sky(table, angles, bands, first["band"].values)
    return [tile.assign_attrs(sky=sky, aerosol=table.conditions.aerosol) for tile in run]


def bands_of(tile: xr.Dataset) -> BandTable:
    """The atmosphere in the bands that the tile has now."""
    sky: Sky = tile.attrs["sky"]
    order = np.argsort(sky.numbers)
    return sky.bands[order[np.searchsorted(sky.numbers, tile["band"].values, sorter=order)]]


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
