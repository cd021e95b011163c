"""From packets to radiance

Radiance goes through the simulated instrument into packets, and through L0 and L1B into a product in DLR's
layout, which is read back. The simulator shares its tables with the processor, so this shows that the
corrections undo the model, not that the model is EnMAP. What is real is named: EMIT's flat field and defects,
the radiance of an AVIRIS-NG scene, the published noise model, and the noise of an EnMAP scene over Agadez.

The error is given in tolerances: 0.1 % of the truth or one count of the sample's gain, whichever is more.
Stripes are the error of each (band, column)'s mean over the lines, in bands with an SNR above 20.
EMIT's flat field and defects are in the tables as well as in the detector, as after a calibration: the
stripes left are noise and the assumed 0.03 % by which the two differ.
The reference radiance is that of 30 % reflectance under a sun 30° from the zenith.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks import Figure, real_data
from benchmarks.accuracy import _datatakes as datatakes
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.instrument import bands
from enmap_nb.instrument.facts import LOW_GAIN_BIT
from enmap_nb.instrument.tables import nominal, response
from enmap_nb.l1b.chain import CORRECTIONS
from enmap_nb.model import band_index
from enmap_nb.simulate.detector import COLD, FLICKERING, true_instrument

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


def _reference_radiance(tables):
    table = solve(Conditions(), Angles(30, 0, 0, 0), elevation=0, aot550=0.14)
    functions = table.resample(tables["wavelength"].values, tables["fwhm"].values).at(0.14, 2.0, 0)
    return np.nan_to_num(functions.radiance(0.3))


def _noise_figures(folder, data):
    tables = nominal(48)
    reference = _reference_radiance(tables)
    agadez = np.load(data / "enmap" / "l1b_derived" / "agadez_swir_columnwise_snr.npz")
    columns = agadez["valid_columns"]
    swir = [band_index(tables, centre) for centre in agadez["band_nm"]]
    desert = reference.copy()
    desert[swir] = 10 * np.median(agadez["mean_radiance"][:, columns], axis=1)
    spectra = np.stack([reference * share for share in (0, 0.01, 0.1, 1, 2.5)] + [desert], axis=1)
    noise = measured_noise(folder, spectra)
    off = 100 * np.abs(bands.noise(tables, spectra) / noise - 1)
    what = "SNR against the noise table, worst band"
    yield Figure(f"{what}, 1 to 250 % of the reference radiance", off[:, 1:].max(), "simulation", "%", 15)
    yield Figure(
        "Noise against the noise table, worst band, no light", off[:, 0].max(), "simulation", "%", 15
    )
    snr = spectra / noise
    for centre, required in ((495, 500), (2200, 150)):
        band = band_index(tables, centre)
        yield Figure(
            f"SNR at {centre} nm, reference radiance (required: {required})", snr[band, 3], "simulation"
        )
    real = np.median(agadez["snr"][:, columns], axis=1)
    for centre in (1004, 1642, 2200):
        index = np.abs(agadez["band_nm"] - centre).argmin()
        yield Figure(f"SNR at {centre} nm: DLR's product of Agadez", real[index], "real")
        yield Figure(
            f"SNR at {centre} nm: ours at the radiance of Agadez", snr[swir[index], -1], "simulation"
        )
    yield Figure(
        "Our SNR over that of Agadez, median of 123 bands", np.median(snr[swir, -1] / real), "simulation"
    )
    against = 100 * np.abs(bands.noise(tables, spectra[:, 2:5]) / published_noise(data, spectra[:, 2:5]) - 1)
    yield Figure("Noise table against the published model, median", np.nanmedian(against), "model", "%")
    yield Figure("The same, 95th percentile", np.nanpercentile(against, 95), "model", "%")


def measure():
    data = real_data()
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        worst, spread = round_trip(folder / "exact", columns=1000)
        yield Figure("No noise, exact tables: largest error", worst, "simulation", "tolerances", at_most=1)
        for name, value in spread.items():
            what = name if name == "all on" else f"`{name}` off"
            yield Figure(f"Root mean square error, {what}", value, "simulation", "tolerances")
        yield from _noise_figures(folder / "noise", data)
        stripes, filled, defects = emit_errors(folder / "emit", data, lines=256)
        yield Figure(
            "EMIT's flat field: stripes left, root mean square", stripes.std(), "simulation", "%", 0.2
        )
        yield Figure("The same, 99th percentile", np.percentile(np.abs(stripes), 99), "simulation", "%")
        yield Figure(
            f"EMIT's {defects} defects: error of filled samples, median",
            np.median(filled),
            "simulation",
            "%",
            1,
        )
        yield Figure("The same, 90th percentile", np.percentile(filled, 90), "simulation", "%")
