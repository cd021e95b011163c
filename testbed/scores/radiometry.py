"""From packets to radiance: cases and scores."""

import numpy as np
import pandas as pd

from enmap_nb.instrument import bands
from enmap_nb.instrument.facts import LOW_GAIN_BIT
from enmap_nb.instrument.tables import nominal, response
from enmap_nb.l1b.chain import CORRECTIONS
from enmap_nb.simulate.detector import COLD, FLICKERING, true_instrument
from testbed.scenes import datatakes

# Flags and filling, and the two referencings with tables that are nominal anyway, have tests of their own.
RADIOMETRIC = list(CORRECTIONS)[1:-3]


def tolerances(radiance, truth, tile, tables):
    """Each sample's error over its tolerance."""
    ratio = np.where(tile["counts"].values & LOW_GAIN_BIT, tables["gain_ratio"].values[:, None], 1)
    count = tables["coefficient"].values[:, None, None] * ratio / response(tables)[:, None]
    return np.abs(radiance - truth) / np.maximum(1e-3 * truth, count)


def product_of(folder, instrument, tables, ground, **options):
    tiles = datatakes.to_l0(datatakes.record(folder / "raw", instrument, ground, **options))
    return tiles, datatakes.write_l1b(tiles, tables, folder / "l1b")[0]


def round_trip(folder, columns=200, lines=32):
    """The largest error of the product, and the root mean square with each correction off, in tolerances."""
    tables = nominal(columns)
    truth = datatakes.patchwork(tables, lines)
    tiles, product = product_of(folder, tables, tables, truth, noise=False)
    good = product["pixel_mask"].values == 0
    tile = tiles[0].load()
    error = tolerances(product["radiance"].values, truth, tile, tables)[good]
    spread = {"all on": np.sqrt(np.mean(error**2))}
    for name in RADIOMETRIC:
        radiance, _ = datatakes.corrected([tile], tables, **{name: False})
        spread[name] = np.sqrt(np.mean(tolerances(radiance, truth, tile, tables)[good] ** 2))
    return error.max(), spread


def measured_noise(folder, spectra, columns=48, lines=32):
    """The product's scatter over the lines for each of the uniform `spectra` (band, spectrum)."""
    tables = nominal(columns)
    ground = np.repeat(spectra.astype(np.float32), lines, axis=1)[:, :, None].repeat(columns, axis=2)
    _, product = product_of(folder, true_instrument(tables, 1), tables, ground)
    radiance = product["radiance"].where(product["pixel_mask"] == 0).values.astype(float)
    variance = radiance.reshape(len(spectra), -1, lines, columns).var(axis=2, ddof=1)
    return np.sqrt(np.nanmean(variance, axis=2))


def emit_instrument(data, columns):
    """Tables whose detector has EMIT's flat field and defects; outliers of the flat field are defects too."""
    tables = nominal(columns)
    window = np.s_[40 : 40 + tables.sizes["band"], 100 : 100 + columns]
    flat = np.fromfile(data / "emit" / "flat_field.img", "<f4").reshape(328, 1280)[window]
    bad = np.fromfile(data / "emit" / "bad_elements.img", "<i2").reshape(328, 1280)[window] < 0
    bad |= ~((flat > 0.5) & (flat < 2))
    kinds = np.random.default_rng(0).integers(COLD, FLICKERING + 1, bad.shape)
    return tables.assign(
        non_uniformity=tables["non_uniformity"].copy(data=np.where(bad, 1, 1 / flat).astype("f4")),
        defects=tables["defects"].copy(data=(bad * kinds).astype("u1")),
    )


def emit_errors(folder, data, columns=1000, lines=128):
    """Stripes and the errors of filled samples [%], and the number of defects."""
    tables = emit_instrument(data, columns)
    truth = datatakes.chaparral(data, tables, lines)
    _, product = product_of(folder, true_instrument(tables, 2), tables, truth)
    radiance, defective = product["radiance"].values, tables["defects"].values > 0
    level = truth.mean(axis=(1, 2))
    bright = level > 20 * bands.noise(tables, level)
    ratio = radiance.mean(axis=1, dtype=float)[bright] / truth.mean(axis=1, dtype=float)[bright]
    stripes = (ratio / np.median(ratio, axis=1, keepdims=True) - 1)[~defective[bright]]
    filled = np.broadcast_to(defective[:, None], truth.shape)
    error = np.abs(radiance[filled] - truth[filled]) / np.maximum(truth[filled], 1e-6)
    return 100 * stripes, 100 * error, int(defective.sum())


def published_noise(data, radiance):
    """GFZ's model at `radiance` (band, ...); NaN where it has no value."""
    folder = data / "enmap" / "instrument"
    merged = pd.read_csv(folder / "bands_L1B_2022-08-10.csv")["merged_band_number"] - 1
    a, b, c = np.loadtxt(folder / "enpt_parametric_noise.txt")[merged, 1:4].T[:, :, None]
    with np.errstate(invalid="ignore"):
        return 10 * np.abs(a * np.sqrt(b + radiance / 10) + c)
