"""L2A as library calls, in the notebook's order."""

from enmap_nb.l1c import grids, ortho
from enmap_nb.l2a import atmosphere, inversion, uncertainty, water
from enmap_nb.l2a.bands import gains, oxygen, smile
from enmap_nb.l2a.land import adjacency, aerosol, cirrus, haze, terrain, vapour
from enmap_nb.l2a.parameters import Parameters
from enmap_nb.l2a.water import aerosol as water_aerosol
from enmap_nb.l2a.water import mask
from enmap_nb.scene import terrain as heights
from enmap_nb.scene import viewing
from enmap_nb.scene.parameters import Parameters as Dem


def to_l1c(tiles, dem):
    tiles = heights.prepare(tiles, dem)
    return ortho.orthorectify(
        tiles, grids.choose(tiles, crs="utm", pixel_size=None, like=None), dem, resampling="auto"
    )


def solved(tiles, dem=None, **settings):
    """One run of tiles with its masks and its atmosphere."""
    p, dem = Parameters(**settings), Dem(files=[dem] if dem else [])
    tiles = [gains.apply(tile, p.radiance_gains) for tile in tiles]
    run = atmosphere.prepare([viewing.complete(tile, dem) for tile in heights.prepare(tiles, dem)])
    run = mask.refine(run, tiles, mode=p.mode, wind_speed=p.wind_speed)
    mask.require_water([run])
    return atmosphere.solve(
        run, aot550=p.aot550, aerosol=p.aerosol, angstrom=p.angstrom, ozone=p.ozone, pressure=p.pressure
    )


def correct(tiles, dem=None, **settings):
    """One run of tiles as lazy reflectance."""
    p, run = Parameters(**settings), solved(tiles, dem, **settings)
    run = smile.correct(run, oxygen.measure(run), enabled=p.smile, shift=p.spectral_shift)
    run = cirrus.remove(run, enabled=p.cirrus)
    run = terrain.illuminate(run, enabled=p.terrain, prefer_dem=dem is not None)
    run = aerosol.retrieve(run, aot550=p.aot550, aerosol=p.aerosol, with_adjacency=p.adjacency)
    run = haze.remove(run, enabled=p.haze, with_adjacency=p.adjacency)
    run = inversion.flag_opaque(vapour.retrieve(run, water_vapour=p.water_vapour))
    run = water_aerosol.retrieve(mask.level(terrain.limit_overcorrection(run)))
    run = [water.fit(tile) for tile in adjacency.add_background(run, enabled=p.adjacency)]
    run = [water.correct(smile.to_common_wavelengths(inversion.invert(tile))) for tile in run]
    return [
        uncertainty.estimate(tile, enabled=p.uncertainty, calibration=p.calibration_uncertainty)
        for tile in run
    ]
