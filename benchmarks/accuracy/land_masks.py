"""Masks

The cloudy Landsat 8 scene is held against its own quality band, which is an algorithm's output and misses
thin cloud; our thresholds were set with these scenes and spectra in view. Zion is real Landsat 8 desert in
four bands. Library spectra and the real EnMAP water crops are put under 6S's atmosphere. Roofs are 120 m
squares among vegetation; snow and soils are fields of 600 m, too large to be taken for roofs. The minerals
that pass for cloud are white and hold water, as the salts of a playa do. Cloud shadows are simulated, in two
tiles of 128 lines, so that many are cast from beyond a tile's edge. In the strips that one detector
sees, the library's snow includes slush and mixtures with plants, and the cloud is a grey deck at 1500 m.
"""

import numpy as np

from enmap_nb.scene import masks
from enmap_nb.simulate.ground.weather import Weather
from enmap_nb.simulate.tiles import simulate_l1b
from testbed import Figure, real_data
from testbed.scenes.land_scenes import WAVELENGTH
from testbed.scores.land_masks import USED, bright_ground, one_detector, real_scenes, water


def shadows():
    wavelengths, tallies = WAVELENGTH[USED], np.zeros((2, 2))
    for seed in (5, 6, 7):
        weather = Weather(cloud_cover=0.06)
        simulation = simulate_l1b(
            128, 400, tiles=2, wavelengths=wavelengths, weather=weather, noisy=True, seed=seed
        )
        for index, tile in enumerate(simulation.tiles):
            found, truth = masks.classify(tile)["cloud_shadow"].values, simulation.truth(index)
            land = (truth["cloud_opacity"] == 0) & (truth["fractions"].sel(material="water") < 0.001)
            for tally, among in zip(tallies, (truth["shadow_opacity"] > 0.9, truth["shadow_opacity"] == 0)):
                tally += found[(land & among).values].sum(), int((land & among).sum())
    for what, (hits, total) in zip(("Cloud shadow found on land", "Lit land called shadow"), tallies):
        yield Figure(what, 100 * hits / total, "simulation", "%")


def measure():
    for part in (real_scenes, bright_ground, water):
        yield from part(real_data())
    for alone in (False, True):
        yield from one_detector(real_data(), alone=alone)
    yield from shadows()
