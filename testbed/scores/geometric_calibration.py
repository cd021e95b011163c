"""Geometric calibration in orbit: cases and scores."""

import numpy as np

from enmap_nb.calibration import geometric
from enmap_nb.calibration.geometric import shifts
from enmap_nb.formats.auxiliary.reference import open_reference
from enmap_nb.geometry.pushbroom import rotation_matrix
from enmap_nb.instrument import facts, optics
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.simulate import sites

PLANTED = dict(zip(geometric.TERMS, (*sites.MOUNTING, *sites.LOOK.values(), *sites.MOUNTING_PER_KELVIN)))


def shift_fields(instrument, count, folder):
    dem, reference = sites.write_maps(folder)
    references = open_reference([reference])
    return [shifts.measure(tile, references, Dem(files=[dem])) for tile in sites.scenes(instrument, count)]


def rays(instrument, temperature):
    """Unit vectors in the satellite's axes, through the sensor model's own conventions."""
    found = []
    for camera in optics.cameras(instrument, temperature).values():
        along, across = np.tan(np.radians([camera.along[0], camera.across[0]]))
        ray = np.column_stack([along, across, np.ones(along.size)]) @ rotation_matrix(camera.mounting).T
        found.append(ray / np.linalg.norm(ray, axis=1, keepdims=True))
    return np.array(found)


def worst_line_of_sight(instrument, true):
    misses = [
        np.linalg.norm(rays(instrument, celsius) - rays(true, celsius), axis=-1)
        for celsius in (19.5, 21, 22.5)
    ]
    return float(np.degrees(np.max(misses)) / facts.PIXEL_ANGLE)


def worst_ratio(adjustment):
    return float(abs((adjustment.values - list(PLANTED.values())) / adjustment.sigma).max())
