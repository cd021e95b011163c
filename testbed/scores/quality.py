"""Quality control: cases and scores."""

import numpy as np

from enmap_nb import model, open_product
from enmap_nb.scene import quality
from enmap_nb.scene.quality import measures
from enmap_nb.simulate.tiles import simulate_l1b

REAL_CUBES = {
    "EnMAP L2A, Potsdam": "enmap/l2a_potsdam/enmap_potsdam_tile_96_0.tif",
    "AVIRIS-NG radiance, hills": "avirisng_cubes/ang20160910t185702_rdn.hdr",
}


def added_noise_found(path):
    """Median over the bands of the noise found over the noise added, which is three times the image's own."""
    tile = open_product(path).load()
    cube, own = model.cube(tile), quality.assess(tile)["band_noise"].values
    added = 3 * np.nan_to_num(own)
    noisy = cube + (added[:, None, None] * np.random.default_rng(0).normal(size=cube.shape)).astype("f4")
    found = quality.assess(tile.assign({cube.name: noisy}))["band_noise"].values
    return np.nanmedian(np.sqrt(np.abs(found**2 - own**2)) / np.where(added > 0, added, np.nan))


def real_stripes(data):
    """The stripes [%] in a real SWIR detector map, and the share of an added 0.5 % that is found."""
    detector_map = np.load(data / "enmap/l1b_derived/agadez_swir_columnwise_snr.npz")["mean_radiance"][
        :, 2:998
    ]
    striped = detector_map * np.random.default_rng(0).normal(1, 0.005, detector_map.shape)
    own, found = (
        np.nanmedian(measures.stripes(each, np.zeros(len(each)))) for each in (detector_map, striped)
    )
    return 100 * own, np.sqrt(found**2 - own**2) / 0.005


def simulated(wavelengths=None, lines=32):
    """A full-width tile with smile and noise, and the true noise of each band."""
    clean, noisy = (
        simulate_l1b(lines, 1000, wavelengths=wavelengths, smile=True, noisy=on).tiles[0].load()
        for on in (False, True)
    )
    errors = np.abs(noisy["radiance"] - clean["radiance"])
    return noisy, 1.4826 * errors.median(("line", "column")).values


def true_smile(tile):
    coefficients = tile["smile"].values[model.band_index(tile, 762)]
    return np.ptp(np.polynomial.polynomial.polyval(np.arange(1, 1001), coefficients))


def with_stripes(tile, sigma):
    gains = np.random.default_rng(1).normal(1, sigma, (tile.sizes["band"], 1, tile.sizes["column"]))
    return tile.assign(radiance=tile["radiance"] * gains.astype("f4"))
