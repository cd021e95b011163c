"""Quality control

The metrics that quality control takes from an image are compared with faults of known size. Real images have
noise and stripes of their own, so a known amount is added, and the rise of the estimate's square is compared
with it. Real smile is not at hand: that metric is checked on simulation only, with the same oxygen lines on
both sides.
"""

import numpy as np

from benchmarks import Figure, real_data
from enmap_nb import model, open_product
from enmap_nb.scene import quality, quality_measures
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
        np.nanmedian(quality_measures.stripes(each, np.zeros(len(each)))) for each in (detector_map, striped)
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


def measure():
    for name, path in REAL_CUBES.items():
        yield Figure(
            f"{name}: noise found over noise added",
            added_noise_found(real_data() / path),
            "real",
            at_least=0.85,
            at_most=1.15,
        )
    own, share = real_stripes(real_data())
    yield Figure("EnMAP SWIR, Agadez: stripes in DLR's L1B", own, "real", "%")
    yield Figure("The same with 0.5 % added: found over added", share, "real", at_least=0.85, at_most=1.15)
    tile, noise = simulated()
    checked = quality.assess(tile)
    metrics, errors = (
        checked.attrs["quality"]["metrics"],
        100 * np.abs(checked["band_noise"].values / noise - 1),
    )
    yield Figure("Error of a band's noise, median", np.median(errors), "simulation", "%", at_most=15)
    yield Figure("Error of a band's noise, 90th percentile", np.percentile(errors, 90), "simulation", "%")
    yield Figure(
        "Stripes found where there are none", metrics["stripes_percent"], "simulation", "%", at_most=0.1
    )
    found = quality.assess(with_stripes(tile, 0.01)).attrs["quality"]["metrics"]["stripes_percent"]
    yield Figure("Stripes found where there are 1 %", found, "simulation", "%", at_least=0.85, at_most=1.15)
    what = f"Error of the smile's range, which is {true_smile(tile):.2f} nm"
    yield Figure(
        what, abs(metrics["smile_760nm_range_nm"] - true_smile(tile)), "simulation", "nm", at_most=0.1
    )
