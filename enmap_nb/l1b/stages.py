"""L1B as one function, `calibrate_radiance`, and as the stages that it calls.

Each stage takes a tile or a list of tiles with the calibration tables, is lazy, and leaves its input as it
is. A correction's switch has the name of its parameter: `subtract_dark(tiles, tables, dark=False)`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, overload

import xarray as xr

from enmap_nb import records
from enmap_nb.errors import ParameterError
from enmap_nb.formats.raw.extent import require_whole
from enmap_nb.instrument.tables import for_bands
from enmap_nb.l1b import chain, geolocation
from enmap_nb.l1b.blocks import in_blocks
from enmap_nb.l1b.chain import earth_tiles as earth_tiles
from enmap_nb.l1b.parameters import Parameters
from enmap_nb.scene import masks
from enmap_nb.scene.parameters import DemLike, as_dem
from enmap_nb.scene.stage import Datatake, as_datatake, checked, recorded, stage, with_arguments

DEFAULT = Parameters()
Tiles = xr.Dataset | Sequence[xr.Dataset]


@overload
def calibrate_radiance(
    tiles: xr.Dataset, *, dem: DemLike = None, tables: xr.Dataset | None = None, **parameters: Any
) -> xr.Dataset: ...
@overload
def calibrate_radiance(
    tiles: Sequence[xr.Dataset], *, dem: DemLike = None, tables: xr.Dataset | None = None, **parameters: Any
) -> Datatake: ...
def calibrate_radiance(
    tiles: Tiles, *, dem: DemLike = None, tables: xr.Dataset | None = None, **parameters: Any
) -> xr.Dataset | Datatake:
    """Turn L0 counts into lazy L1B radiance [mW m-2 sr-1 nm-1], as the notebook `02_l1b` does.

    tiles : an L0 tile, or those of one datatake; a dark product among them is left out
    dem : rasters of elevation, for the corners and the land-water mask
    tables : calibration tables in memory, in place of the files that `calibration` names
    parameters : those of the section `l1b`, such as `calibration="tables/"` or `fill=False`
    """
    p = checked(Parameters, parameters, "calibrate_radiance")
    counts = earth_tiles(as_datatake(tiles, "calibrate_radiance"))
    if tables is None:
        tables = load_tables(counts, calibration=p.calibration)
    elif p.calibration is None:
        require_whole(counts[0], "calibrate_radiance")
        tables = for_bands(tables.assign_attrs({"source": "tables in memory"} | tables.attrs), counts[0])
    else:
        raise ParameterError("calibrate_radiance got both tables and calibration. Give one of them.")
    flagged = flag_samples(counts, tables, flags=p.flags)
    linear = linearise(flagged, tables, nonlinearity=p.nonlinearity)
    offset_free = subtract_offset(linear, tables, offset=p.offset)
    dark_free = subtract_dark(offset_free, tables, dark=p.dark)
    matched = match_gains(dark_free, tables, gain_matching=p.gain_matching)
    even = correct_odd_even(matched, tables, odd_even=p.odd_even)
    uniform = correct_non_uniformity(even, tables, non_uniformity=p.non_uniformity)
    pure = remove_spectral_stray_light(uniform, tables, spectral_stray_light=p.spectral_stray_light)
    sharp = remove_spatial_stray_light(pure, tables, spatial_stray_light=p.spatial_stray_light)
    labelled = assign_wavelengths(sharp, tables, spectral_referencing=p.spectral_referencing)
    radiance = convert_to_radiance(labelled, tables, radiometric_referencing=p.radiometric_referencing)
    filled = fill_defects(radiance, tables, fill=p.fill)
    located = geolocate(
        filled, tables, dem=dem, attitude_interpolation=p.attitude_interpolation, water_mask=p.water_mask
    )
    finished = add_quality_layers(located, tables)
    return finished[0] if isinstance(tiles, xr.Dataset) else finished


def load_tables(tiles: Tiles, *, calibration: Path | str | None = DEFAULT.calibration) -> xr.Dataset:
    """The tables that were valid when the datatake began: from a file or a folder, else the nominal ones."""
    first = earth_tiles(as_datatake(tiles, "l1b.load_tables"))[0]
    require_whole(first, "l1b.load_tables")
    path = checked(Parameters, {"calibration": calibration}, "l1b.load_tables").calibration
    if path is None:
        return chain.tables_for(first, None)
    return chain.tables_for(first, path.expanduser()).assign_attrs(selected_from=path.name)


@stage("l1b", Parameters)
def flag_samples(tiles: Datatake, tables: xr.Dataset, *, flags: bool = DEFAULT.flags) -> Datatake:
    """Add the cube `flags`, which marks lost, defective, saturated and bloomed samples."""
    counts = earth_tiles(tiles)
    if len(datatakes := sorted({tile.attrs["datatake"] for tile in counts})) > 1:
        raise ParameterError(f"The tiles are of {' and '.join(datatakes)}. Give one datatake at a time.")
    origin = tables.attrs.get("selected_from") or Path(tables.attrs.get("source", "")).name
    used = {"l1b.calibration": [origin] if origin else None}
    named = [records.record(tile, calibration=chain.describe(tables)) for tile in counts]
    return _correct([with_arguments(tile, used) for tile in named], tables, flags=flags)


@stage("l1b", Parameters, after="flag_samples")
def linearise(tiles: Datatake, tables: xr.Dataset, *, nonlinearity: bool = DEFAULT.nonlinearity) -> Datatake:
    """Add the cube `signal` [count]: the counts without the non-linearity of the read-out."""
    return _correct(tiles, tables, nonlinearity=nonlinearity)


@stage("l1b", Parameters, after="linearise")
def subtract_offset(tiles: Datatake, tables: xr.Dataset, *, offset: bool = DEFAULT.offset) -> Datatake:
    """Subtract the SWIR's electronic offset at the temperature of each frame."""
    return _correct(tiles, tables, offset=offset)


@stage("l1b", Parameters, after="subtract_offset")
def subtract_dark(tiles: Datatake, tables: xr.Dataset, *, dark: bool = DEFAULT.dark) -> Datatake:
    """Subtract the dark signal, interpolated in time between the dark frames."""
    return _correct(tiles, tables, dark=dark)


@stage("l1b", Parameters, after="subtract_dark")
def match_gains(
    tiles: Datatake, tables: xr.Dataset, *, gain_matching: bool = DEFAULT.gain_matching
) -> Datatake:
    """Scale the samples that were read at low gain to high gain."""
    return _correct(tiles, tables, gain_matching=gain_matching)


@stage("l1b", Parameters, after="match_gains")
def correct_odd_even(tiles: Datatake, tables: xr.Dataset, *, odd_even: bool = DEFAULT.odd_even) -> Datatake:
    """Level the two read-out chains, which serve alternate columns."""
    return _correct(tiles, tables, odd_even=odd_even)


@stage("l1b", Parameters, after="correct_odd_even")
def correct_non_uniformity(
    tiles: Datatake, tables: xr.Dataset, *, non_uniformity: bool = DEFAULT.non_uniformity
) -> Datatake:
    """Divide by each pixel's relative response (the flat field)."""
    return _correct(tiles, tables, non_uniformity=non_uniformity)


@stage("l1b", Parameters, after="correct_non_uniformity")
def remove_spectral_stray_light(
    tiles: Datatake, tables: xr.Dataset, *, spectral_stray_light: bool = DEFAULT.spectral_stray_light
) -> Datatake:
    """Remove the light that strayed between the bands of a detector."""
    return _correct(tiles, tables, spectral_stray_light=spectral_stray_light)


@stage("l1b", Parameters, after="remove_spectral_stray_light")
def remove_spatial_stray_light(
    tiles: Datatake, tables: xr.Dataset, *, spatial_stray_light: bool = DEFAULT.spatial_stray_light
) -> Datatake:
    """Remove the light that strayed between the columns of a band."""
    return _correct(tiles, tables, spatial_stray_light=spatial_stray_light)


@stage("l1b", Parameters, after="remove_spatial_stray_light")
def assign_wavelengths(
    tiles: Datatake, tables: xr.Dataset, *, spectral_referencing: bool = DEFAULT.spectral_referencing
) -> Datatake:
    """Give each pixel its centre and width [nm], and each band its smile polynomial."""
    return _correct(tiles, tables, spectral_referencing=spectral_referencing)


@stage("l1b", Parameters, after="assign_wavelengths")
def convert_to_radiance(
    tiles: Datatake, tables: xr.Dataset, *, radiometric_referencing: bool = DEFAULT.radiometric_referencing
) -> Datatake:
    """Turn `signal` [count] into `radiance` [mW m-2 sr-1 nm-1]."""
    return _correct(tiles, tables, radiometric_referencing=radiometric_referencing)


@stage("l1b", Parameters, after="convert_to_radiance")
def fill_defects(tiles: Datatake, tables: xr.Dataset, *, fill: bool = DEFAULT.fill) -> Datatake:
    """Estimate the radiance of defective pixels from their neighbours. They stay flagged."""
    return _correct(tiles, tables, fill=fill)


@stage("l1b", Parameters, after="fill_defects")
def geolocate(
    tiles: Datatake,
    tables: xr.Dataset,
    *,
    dem: DemLike = None,
    attitude_interpolation: Literal["spline", "chebyshev", "lagrange"] = DEFAULT.attitude_interpolation,
    water_mask: Path | str | None = DEFAULT.water_mask,
) -> Datatake:
    """Add the sensor models, corners and angles, and `land_water` from a map."""
    terrain, mask = as_dem(dem), Path(water_mask).expanduser() if water_mask else None
    located = [
        geolocation.geolocate(tile, tables, terrain, method=attitude_interpolation)
        for tile in _whole(tiles, tables)
    ]
    return [
        with_arguments(geolocation.add_land_water(tile, terrain, water_mask=mask), recorded("dem", terrain))
        for tile in located
    ]


@stage("l1b", Parameters, after="geolocate")
def add_quality_layers(tiles: Datatake, tables: xr.Dataset) -> Datatake:
    """The finished L1B tile: with DLR's pixel mask, test flags and classes, and without the counts."""
    return [masks.classify(chain.finish(tile, tables)) for tile in _whole(tiles, tables)]


def _correct(tiles: Datatake, tables: xr.Dataset, **switch: bool) -> Datatake:
    (name,) = switch
    return chain.correct(_whole(tiles, tables), name, tables, DEFAULT.model_copy(update=switch))


def _whole(tiles: Datatake, tables: xr.Dataset) -> Datatake:
    """The tiles in the blocks that the corrections work on, if they are whole and these are their tables."""
    for tile in tiles:
        require_whole(tile, "L1B")
        fit = all(tables.sizes.get(dim) == tile.sizes[dim] for dim in ("band", "column"))
        if not fit or records.provenance(tile)["calibration"] != chain.describe(tables):
            raise ParameterError(
                f"These are not the tables of {tile.attrs['datatake']} that its earlier stages got. "
                "Take them from l1b.load_tables, and run all stages from flag_samples on."
            )
    return [in_blocks(tile) for tile in tiles]
