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

from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.instrument import bands
from enmap_nb.instrument.tables import nominal
from enmap_nb.model import band_index
from testbed import Figure, real_data
from testbed.scores.radiometry import emit_errors, measured_noise, published_noise, round_trip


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
