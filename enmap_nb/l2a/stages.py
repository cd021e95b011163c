"""L2A in stages. `correct_atmosphere` calls them in order, and the notebook gives each a cell.

Each takes a tile or a list of tiles, returns the same kind, and leaves its input as it is. The arguments are
the parameters of the section `l2a`. Up to `fit_water` they estimate maps from the whole scene, so they refuse
tiles that were cut after `prepare`; from `invert` on, any crop gives the crop of the full result.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, overload

import xarray as xr

from enmap_nb import portable
from enmap_nb.errors import ParameterError
from enmap_nb.l2a import atmosphere, background, datatake, inputs, inversion, masking, product, runs, water
from enmap_nb.l2a import uncertainty as errors
from enmap_nb.l2a.bands import detectors, features, gains
from enmap_nb.l2a.bands import overlap as overlaps
from enmap_nb.l2a.bands import smile as smiles
from enmap_nb.l2a.datatake import each_run, l2a_stage
from enmap_nb.l2a.land import adjacency as surroundings
from enmap_nb.l2a.land import aerosol as aerosols
from enmap_nb.l2a.land import cirrus as cirrus_removal
from enmap_nb.l2a.land import haze as haze_removal
from enmap_nb.l2a.land import terrain as slopes
from enmap_nb.l2a.land import vapour
from enmap_nb.l2a.parameters import Number, Parameters
from enmap_nb.l2a.runs import Run
from enmap_nb.l2a.water import aerosol as water_aerosol
from enmap_nb.l2a.water import mask as water_mask
from enmap_nb.model import adjacent_runs
from enmap_nb.scene import defects, stripes, viewing
from enmap_nb.scene import terrain as heights
from enmap_nb.scene.parameters import DemLike, as_dem
from enmap_nb.scene.stage import Datatake, checked, recorded, stages_of, with_arguments

DEFAULTS = Parameters()


@overload
def correct_atmosphere(tile: xr.Dataset, *, dem: DemLike = None, **l2a_parameters: Any) -> xr.Dataset: ...
@overload
def correct_atmosphere(
    tile: Sequence[xr.Dataset], *, dem: DemLike = None, **l2a_parameters: Any
) -> Datatake: ...
def correct_atmosphere(tile: Any, *, dem: DemLike = None, **l2a_parameters: Any) -> Any:
    """Surface reflectance from radiance: all of L2A in one call.

    tile : radiance from `make_tile`, `open_product` or `orthorectify`; or a list of adjacent tiles
    dem : the path of a raster of elevations [m], or several; without it, the tile's own elevation is used
    l2a_parameters : any of the section `l2a`, such as `mode="water"`, `aot550=0.06` or `ozone=300`

    Returns `reflectance` [1] and `reflectance_uncertainty` by rising wavelength, `aot550`, `water_vapour`
    [cm], their uncertainties and the masks. It is lazy. Read its `findings` before you trust it.
    """
    return finish(all_but_finish(tile, dem, checked(Parameters, l2a_parameters, "correct_atmosphere")))


def all_but_finish(tile: Any, dem: DemLike, p: Parameters) -> Any:
    """The stages in order. The result still has their working layers and its atmosphere."""
    scene = prepare(tile, dem=dem, radiance_gains=p.radiance_gains, each_tile_alone=p.each_tile_alone)
    masked = classify(scene, mode=p.mode, wind_speed=p.wind_speed)
    modelled = solve_radiative_transfer(masked, ozone=p.ozone, pressure=p.pressure)
    aligned = correct_wavelengths(modelled, smile=p.smile, spectral_shift=p.spectral_shift)
    cleared = remove_cirrus(aligned, cirrus=p.cirrus)
    lit = illuminate(cleared, terrain=p.terrain)
    air = estimate_atmosphere(
        lit,
        aot550=p.aot550,
        aerosol=p.aerosol,
        angstrom=p.angstrom,
        water_vapour=p.water_vapour,
        haze=p.haze,
        adjacency=p.adjacency,
    )
    surface = invert(fit_water(compare_detectors(air)))
    bounded = estimate_uncertainty(
        surface, uncertainty=p.uncertainty, calibration_uncertainty=p.calibration_uncertainty
    )
    return join_detectors(bounded, overlap=p.overlap, level_step=p.level_step)


@l2a_stage()
def prepare(
    tiles: Datatake,
    *,
    dem: DemLike = None,
    radiance_gains: Path | str | None = DEFAULTS.radiance_gains,
    each_tile_alone: bool = DEFAULTS.each_tile_alone,
    destripe: bool | Literal["auto"] = "auto",
) -> Datatake:
    """Check the radiance, and give each pixel its elevation and angles.

    DLR's defective samples are filled. Radiance in sensor geometry is destriped as by `l1c.destripe`, and an
    L1B's SWIR is laid on its VNIR.
    """
    if destripe not in (True, False, "auto"):
        raise ParameterError(f"destripe = {destripe!r}: give True, False or 'auto'.")
    ground = as_dem(dem)
    factors = None if radiance_gains is None else Path(radiance_gains)
    tiles = [gains.apply(defects.fill(inputs.checked(tile)), factors) for tile in tiles]
    tiles = [
        stripes.remove(tile, enabled=False if destripe == "auto" and runs.are_points([tile]) else destripe)
        for tile in heights.prepare(tiles, ground, alone=each_tile_alone)
    ]
    prepared = [
        tile
        for run in adjacent_runs(tiles, alone=each_tile_alone)
        for tile in datatake.mark([viewing.complete(tile, ground) for tile in detectors.merge(run, ground)])
    ]
    used = recorded("dem", ground) | {"l1c.destripe": destripe}
    return [with_arguments(tile, used) for tile in prepared]


@l2a_stage(after="prepare")
def classify(
    tiles: Datatake, *, mode: str = DEFAULTS.mode, wind_speed: float = DEFAULTS.wind_speed
) -> Datatake:
    """Mask cloud, shadow, cirrus, haze, snow and water; in the modes for water, also sun glint."""
    masked = each_run(
        lambda run: water_mask.refine(masking.classify(run), run, mode=mode, wind_speed=wind_speed), tiles
    )
    water_mask.require_water([masked])
    return masked


@l2a_stage(after="classify")
def solve_radiative_transfer(
    tiles: Datatake, *, ozone: Number = DEFAULTS.ozone, pressure: Number = DEFAULTS.pressure
) -> Datatake:
    """Solve the atmosphere for the scene's angles and elevations, with typical aerosol and vapour."""
    return each_run(lambda run: atmosphere.solve(run, ozone=ozone, pressure=pressure), tiles)


@l2a_stage(after="solve_radiative_transfer")
def correct_wavelengths(
    tiles: Datatake, *, smile: bool = DEFAULTS.smile, spectral_shift: Number = DEFAULTS.spectral_shift
) -> Datatake:
    """Measure the wavelengths at the gases' bands, and correct their shift and smile."""
    return each_run(
        lambda run: smiles.correct(run, features.measure(run), enabled=smile, shift=spectral_shift), tiles
    )


@l2a_stage(after="solve_radiative_transfer")
def remove_cirrus(tiles: Datatake, *, cirrus: bool = DEFAULTS.cirrus) -> Datatake:
    """Take the cirrus that shows at 1380 nm off the radiance."""
    return each_run(lambda run: cirrus_removal.remove(run, enabled=cirrus), tiles)


@l2a_stage(after="solve_radiative_transfer")
def illuminate(tiles: Datatake, *, terrain: bool = DEFAULTS.terrain) -> Datatake:
    """Find the sun and the sky that each slope receives."""

    def of_run(run: Run) -> Datatake:
        from_dem = any(tile["elevation"].attrs.get("source") == "DEM" for tile in run)
        return slopes.illuminate(run, enabled=terrain, prefer_dem=from_dem)

    return each_run(of_run, tiles)


@l2a_stage(after="solve_radiative_transfer")
def estimate_atmosphere(
    tiles: Datatake,
    *,
    aot550: Number = DEFAULTS.aot550,
    aerosol: str = DEFAULTS.aerosol,
    angstrom: Number = DEFAULTS.angstrom,
    water_vapour: Number = DEFAULTS.water_vapour,
    haze: bool = DEFAULTS.haze,
    adjacency: bool = DEFAULTS.adjacency,
) -> Datatake:
    """Map aerosol and water vapour, unless they are given, and the light that comes from the surroundings."""

    def of_run(run: Run) -> Datatake:
        run = atmosphere.with_aerosol(run, aot550=aot550, aerosol=aerosol, angstrom=angstrom)
        run = aerosols.retrieve(run, aot550=aot550, aerosol=aerosol, with_adjacency=adjacency)
        run = haze_removal.remove(run, enabled=haze, with_adjacency=adjacency)
        run = inversion.flag_opaque(vapour.retrieve(run, water_vapour=water_vapour))
        run = water_aerosol.retrieve(water_mask.level(slopes.limit_overcorrection(run)))
        return [
            errors.with_typical_pixel(tile) for tile in surroundings.add_background(run, enabled=adjacency)
        ]

    return each_run(of_run, tiles)


@l2a_stage(after="estimate_atmosphere")
def compare_detectors(tiles: Datatake) -> Datatake:
    """Measure the step in reflectance between the two detectors, where their wavelengths overlap."""

    def of_run(run: Run) -> Datatake:
        step = overlaps.span_of(run[0]) and overlaps.measure([detectors.overlap_sample(tile) for tile in run])
        return [overlaps.report(tile, step or None) for tile in run]

    return each_run(of_run, tiles)


@l2a_stage(after="estimate_atmosphere")
def fit_water(tiles: Datatake) -> Datatake:
    """In the modes for water, fit glint, sky and constituents to each water pixel."""
    if tiles[0].attrs["correction_mode"] == "land":
        return tiles
    return each_run(lambda run: [water.fit(tile) for tile in run], tiles)


@l2a_stage(after="estimate_atmosphere")
def invert(tiles: Datatake) -> Datatake:
    """Replace radiance by reflectance, lazily: the one pass in which all estimates are applied."""
    for tile in tiles:
        if background.ATTACHED in tile.attrs:
            portable.require(tile, "background", caller="l2a.invert")
        over_water = tile.attrs["correction_mode"] != "land"
        if over_water and "water_status" not in tile:
            raise ParameterError(
                "In the modes for water, invert needs the result of fit_water. Call that first."
            )
        if (over_water or "column_shift" in tile) and not datatake.has_all_bands(tile):
            raise ParameterError(
                "The corrections of smile and of water need all bands. Select bands after invert."
            )
    return [water.correct(smiles.to_common_wavelengths(inversion.invert(tile))) for tile in tiles]


@l2a_stage(after="invert")
def estimate_uncertainty(
    tiles: Datatake,
    *,
    uncertainty: bool = DEFAULTS.uncertainty,
    calibration_uncertainty: float = DEFAULTS.calibration_uncertainty,
) -> Datatake:
    """Add one sigma for each pixel and band, lazily."""
    return [errors.estimate(tile, enabled=uncertainty, calibration=calibration_uncertainty) for tile in tiles]


@l2a_stage(after="estimate_uncertainty")
def join_detectors(
    tiles: Datatake, *, overlap: str = DEFAULTS.overlap, level_step: bool = DEFAULTS.level_step
) -> Datatake:
    """Level the step between the detectors if asked, and choose the bands in their overlap, lazily."""
    for tile in tiles:
        if level_step and "l2a.compare_detectors" not in stages_of(tile):
            raise ParameterError("level_step needs the result of compare_detectors. Call that first.")
        if overlap == "blend" and not datatake.has_all_bands(tile):
            raise ParameterError(
                "A blend of the detectors needs all bands. Select bands after join_detectors."
            )
    levelled = [overlaps.level(tile, overlaps.stored(tile)) if level_step else tile for tile in tiles]
    return [overlaps.keep(tile, overlap) for tile in levelled]


@l2a_stage(after="invert")
def finish(tiles: Datatake) -> Datatake:
    """The L2A product: without what only the stages needed."""
    return product.finish(tiles)
