"""Shorthands for L1C and L2A."""

from enmap_nb.l1c.stages import orthorectify
from enmap_nb.l2a import atmosphere, stages
from enmap_nb.l2a.parameters import Parameters
from enmap_nb.l2a.stages import correct_atmosphere
from enmap_nb.scene import viewing


def to_l1c(tiles, dem):
    """By the tiles' own geometry, and without the layers of angles, like DLR's L1C."""
    mapped = orthorectify(tiles, dem=dem, destripe=False, adjust=False, coregister=False)
    return [tile.drop_vars(list(viewing.ATTRIBUTES), errors="ignore") for tile in mapped]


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
