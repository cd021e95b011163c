"""Calibration in orbit

A simulated instrument loses 4 % of its response, drifts by 0.8 nm and loses pixels, and its lamps lose 2 %.
Its calibration datatakes pass through L0 and the in-orbit analysis. The simulated sources differ a little
from their references, but share the solar spectrum and the sphere's absorption bands with the analysis. The
cold pixels keep 3 to 50 % of their response, and the flickering ones jump by 1 to 8 %. The sphere is
integrated under each pixel's own response, and the planted shifts lie between those that the analysis
tabulates, every 0.5 nm.

The closed loop compares L1B, before and after the update, with the true spectrum at the wavelengths that the
product states. Stripe detection runs on real frames; EMIT's own list of bad elements is no truth for it, as
it names pixels for other faults too.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from enmap_nb.calibration.in_orbit import stripes
from enmap_nb.calibration.updates import differences
from enmap_nb.instrument.tables import nominal
from enmap_nb.simulate.detector import true_instrument
from testbed import Figure, real_data
from testbed.scenes import datatakes
from testbed.scores.in_orbit import (
    SHIFTS_BETWEEN_NODES,
    aged,
    band_error,
    calibrate,
    errors,
    meadow_error,
    real_frames,
    record,
    record_meadow,
    sphere_error,
)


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
    for shift in SHIFTS_BETWEEN_NODES:
        left = sphere_error(folder / f"{shift}", tables, shift)
        yield Figure(f"Wavelength after a shift of {shift:+} nm, worst pixel", left, "simulation", "nm", 0.1)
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
