"""Radiative transfer against MODTRAN, RadCalNet and full solutions

**MODTRAN.** Its four tables for the AVIRIS-NG flight over Pasadena (sensor at 2.3 km, ground at 0.35 km, sun
zenith 52°, rural aerosol 0.01 and 0.1, vapour 1.5 and 2 cm), against ours in the same 425 bands. Total
transmittance is from the sun to the ground to the sensor, direct and diffuse. Errors are relative. MODTRAN
keeps more of its aerosol above the aircraft and has no polarisation, which shows in the path reflectance and
the spherical albedo. The windows are 400-680, 740-755, 775-805, 845-885, 1000-1080, 1220-1250, 1530-1740 and
2090-2250 nm.

**RadCalNet.** Its top-of-atmosphere reflectance at Baotou for seven times on 2018-05-28, which it models from
the measured ground and atmosphere, against ours from the same measurements in the same windows. The aerosol
is rural, the file's type R, with the measured Ångström exponent. The file states no band width. Its oxygen
and water bands are as shallow as a width of 20 nm makes them, so that is used; the figures for 10 nm and for
desert aerosol show how much these two choices matter.

**Shortcuts.** The error in a reflectance of 0.05 or 0.5 that each shortcut of ours causes, in valid bands of
8 nm, against the same solver without it.
"""

from unittest import mock

import numpy as np

from enmap_nb.atmosphere import ordinates
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from testbed import Figure, real_data
from testbed.scores.atmosphere import (
    GROUNDS,
    RADCALNET_BANDS,
    SWEEPS,
    absorption_error,
    against_modtran,
    against_radcalnet,
    rms,
    sweep_error,
    without_cache,
)


def stream_error(aerosol: str) -> float:
    """Eight streams against sixteen, for aerosol 0.6."""

    def functions():
        table = solve(Conditions(aerosol), Angles(50.0, 0.0, 15.0, 120.0), aot550=0.6)
        return table.resample([420, 550, 860, 1650, 2200], 8.0).at(0.6, 1.0, 0)

    with mock.patch.object(ordinates, "STREAMS", 16), without_cache():
        radiance = functions().radiance(GROUNDS)
    return np.abs(functions().reflectance(radiance) - GROUNDS).max()


ABSORBING_BINS = np.array([723, 761, 765, 820, 940, 1130, 1268, 2055, 2350])


def measure():
    modtran = against_modtran(real_data())
    windows, clear = modtran["windows"], modtran["clear"]
    for what, values, bar in (
        ("total transmittance in the windows", modtran["transmittance"][windows], 1.5),
        ("total transmittance wherever it exceeds 0.3", modtran["transmittance"][clear], 3),
        (
            "path reflectance in the windows below 900 nm",
            modtran["path"][windows & (modtran["wavelength"] < 900)],
            None,
        ),
        ("spherical albedo in the same", modtran["albedo"][windows & (modtran["wavelength"] < 900)], None),
    ):
        yield Figure(f"MODTRAN, RMS: {what}", 100 * rms(values), "model", "%", at_most=bar)

    baotou = 100 * against_radcalnet(real_data())
    yield Figure(
        "RadCalNet Baotou, in bands of 20 nm: largest error in the windows",
        np.abs(baotou).max(),
        "real",
        "%",
        at_most=4,
    )
    yield Figure("RadCalNet Baotou, in bands of 20 nm: RMS error", rms(baotou), "real", "%")

    for what, choice in (("bands of 10 nm", {"fwhm": 10.0}), ("desert aerosol", {"aerosol": "desert"})):
        other = 100 * against_radcalnet(real_data(), **choice)
        yield Figure(f"The same with {what}, largest error", np.abs(other).max(), "real", "%")
        yield Figure(f"The same with {what}, RMS error", rms(other), "real", "%")

    narrow = 100 * against_radcalnet(real_data(), fwhm=10.0)[:, ~np.isin(RADCALNET_BANDS, (750, 780))]
    what = "With bands of 10 nm, but for 750 and 780 nm beside the oxygen band: largest error"
    yield Figure(what, np.abs(narrow).max(), "real", "%", at_most=4)

    for name in SWEEPS:
        yield Figure(f"Largest error of one table for {name}", sweep_error(name), "simulation")
    for name, altitude in (("orbit", None), ("3 km", 3000.0)):
        error = absorption_error(ABSORBING_BINS, altitude)
        yield Figure(
            f"Largest error of the gases' air masses in single bins, from {name}", error, "simulation"
        )
    for aerosol in ("rural", "desert"):
        yield Figure(f"Largest error of 8 streams, {aerosol} aerosol", stream_error(aerosol), "simulation")
