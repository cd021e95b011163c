"""Shorthands for L1C and L2A."""

from enmap_nb.l1c import grids, ortho
from enmap_nb.l2a import atmosphere, stages
from enmap_nb.l2a.parameters import Parameters
from enmap_nb.l2a.stages import correct_atmosphere
from enmap_nb.scene import terrain as heights


def to_l1c(tiles, dem):
    tiles = heights.prepare(tiles, dem)
    return ortho.orthorectify(
        tiles, grids.choose(tiles, crs="utm", pixel_size=None, like=None), dem, resampling="auto"
    )


def solved(tiles, dem=None, *, aot550="auto", aerosol="auto", mode="land", **gases):
    """Tiles with their masks and their atmosphere, for the tests of single steps."""
    masked = stages.classify(stages.prepare(tiles, dem=dem), mode=mode)
    modelled = stages.solve_radiative_transfer(masked, **gases)
    return atmosphere.with_aerosol(modelled, aot550=aot550, aerosol=aerosol, angstrom="auto")


def unfinished(tiles, dem=None, **settings):
    """Reflectance that still has the stages' working layers."""
    return stages.all_but_finish(tiles, dem, Parameters(**settings))


def correct(tiles, dem=None, **settings):
    return correct_atmosphere(tiles, dem=dem, **settings)
