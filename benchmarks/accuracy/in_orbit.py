"""Calibration in orbit

A simulated instrument loses 4 % of its response, drifts by 0.8 nm and loses pixels, and its lamps lose 2 %.
Its calibration datatakes pass through L0 and the in-orbit analysis. The simulated sources differ a little
from their references, but share the solar spectrum and the sphere's absorption bands with the analysis. The
cold pixels keep 3 to 50 % of their response, and the flickering ones jump by 1 to 8 %.

The closed loop compares L1B, before and after the update, with the true spectrum at the wavelengths that the
product states. Stripe detection runs on real frames; EMIT's own list of bad elements is no truth for it, as
it names pixels for other faults too.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import Figure, real_data
from benchmarks.accuracy import _datatakes as datatakes
from enmap_nb.calibration import stripes
from enmap_nb.calibration.campaign import STEPS, Campaign
from enmap_nb.calibration.updates import differences
from enmap_nb.formats.calibration_frames import read_frame
from enmap_nb.instrument.tables import nominal
from enmap_nb.simulate import onboard
from enmap_nb.simulate.detector import true_instrument

DAY = np.datetime64("2025-03-01T00:00:00")


def aged(tables, lost_pixels=50):
    return onboard.aged(
        true_instrument(tables, 3), degradation=0.04, drift=0.8, lost_pixels=lost_pixels, seed=3
    )


def record(folder, instrument, lamp_ageing=0.02):
    """The L0 tiles of a campaign, by source."""
    folders = onboard.write_campaign(folder, instrument, DAY, lamp_ageing=lamp_ageing, seed=5)
    return {raw.name: datatakes.to_l0(raw)[0] for raw in folders}


def calibrate(tiles, tables):
    campaign = Campaign(tiles, tables)
    for step in STEPS:
        campaign.evaluate(step)
    return campaign


def errors(proposed, true, before):
    """Largest errors of wavelength [nm] and gains [%], and the new defects found and false ones [%]."""
    good = true["defects"].values == 0
    found, new = proposed["defects"].values > 0, ~good & (before["defects"].values == 0)
    return {
        "shift": float(np.abs(proposed["pixel_wavelength"] - true["pixel_wavelength"]).max()),
        "gain": 100 * float(np.abs(proposed["coefficient"] / true["coefficient"] - 1).max()),
        "gain_ratio": 100 * np.abs(proposed["gain_ratio"] / true["gain_ratio"] - 1).values[good].max(),
        "found": 100 * found[new].mean(),
        "false": 100 * found[good].mean(),
        "named": 100 * (proposed["defects"] == true["defects"]).values[new].mean(),
    }


def meadow(wavelength):
    """A radiance with a red edge and broad absorption bands, at any wavelength [nm]."""
    surface = 0.1 + 0.25 / (1 + np.exp((715 - wavelength) / 20))
    depth = sum(0.7 * np.exp(-(((wavelength - centre) / 25) ** 2)) for centre in (940, 1130, 2010))
    return 400 * surface * np.exp(-depth - wavelength / 2000) * np.minimum(1, (800 / wavelength) ** 2)


def record_meadow(folder, instrument, **options):
    ground = meadow(instrument["pixel_wavelength"].values)[:, None].repeat(32, axis=1)
    return datatakes.record(folder, instrument, ground, **options)


def meadow_error(product):
    """The error [%] of each (band, column)'s mean in an L1B product."""
    return 100 * np.abs(
        product["radiance"].values.mean(axis=1) / meadow(product["pixel_wavelength"].values) - 1
    )


def band_error(product):
    """The largest error [%] of a band's mean."""
    ratio = product["radiance"].values.mean(axis=1) / meadow(product["pixel_wavelength"].values)
    return 100 * np.abs(ratio.mean(axis=1) - 1).max()


def real_frames(data):
    """What stripe detection finds in EMIT's illuminated flat field and in Agadez, and EMIT's bad elements."""
    lit = np.s_[20:306, 24:1265]
    flat = stripes.find(read_frame(data / "emit" / "flat_field.hdr")[lit])
    agadez = stripes.find(read_frame(data / "enmap" / "l1b_derived" / "agadez_swir_columnwise_snr.npz"))
    return flat, agadez, read_frame(data / "emit" / "bad_elements.hdr").values[lit] < 0


def _simulated(folder):
    tables = nominal()
    true = aged(tables, 500)
    true = true.assign(gain_ratio=true["gain_ratio"] * 1.01, nonlinearity=true["nonlinearity"] + 0.006)
    campaign = calibrate(record(folder / "aged", true), tables)
    error = errors(campaign.tables, true, tables)
    yield Figure("Wavelength, worst pixel", error["shift"], "simulation", "nm", at_most=0.1)
    yield Figure("Radiometric coefficient, worst band", error["gain"], "simulation", "%", at_most=0.5)
    yield Figure("Gain ratio after a change of 1 %, worst pixel", error["gain_ratio"], "simulation", "%", 0.5)
    yield Figure("Of 500 new defects, found", error["found"], "simulation", "%", at_least=99)
    yield Figure("Of those, given the right kind", error["named"], "simulation", "%")
    yield Figure("Good pixels called defective", error["false"], "simulation", "%", at_most=0.01)

    tiles = datatakes.to_l0(record_meadow(folder / "earth", true))
    for name, edition, bar in (("before", tables, None), ("after", campaign.tables, 0.5)):
        (product,) = datatakes.write_l1b(tiles, edition, folder / name)
        yield Figure(f"L1B {name} the update, worst band", band_error(product), "simulation", "%", bar)
        percentile = np.percentile(meadow_error(product), 99)
        yield Figure("The same, 99th percentile of the pixels", percentile, "simulation", "%", bar)

    tables = nominal(100)
    stable = calibrate(record(folder / "stable", true_instrument(tables, 3), lamp_ageing=0.05), tables)
    changed = len(differences(tables, stable.tables))
    yield Figure("Tables changed when only the lamps age, by 5 %", changed, "simulation", at_most=0)


def measure():
    flat, agadez, bad = real_frames(real_data())
    for name, found in (("EMIT's flat field", flat), ("Agadez, column means of DLR's L1B", agadez)):
        summary = stripes.summarise(found)
        yield Figure(f"{name}: defective of {summary['pixels']} pixels", summary["defective"], "real")
        yield Figure(f"{name}: striped", summary["striped"], "real")
        yield Figure(f"{name}: scatter of a band, median", summary["scatter_percent"], "real", "%")
    verdict = flat["verdict"].values
    yield Figure(
        f"Of EMIT's {bad.sum()} listed bad elements, found", 100 * (verdict[bad] > 0).mean(), "real", "%"
    )
    yield Figure(
        "Of those that we call defective, listed by EMIT", 100 * bad[verdict == 2].mean(), "real", "%"
    )
    with TemporaryDirectory() as temporary:
        yield from _simulated(Path(temporary))
