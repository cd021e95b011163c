"""Radiative transfer against 6S

6SV 1.1 gives the radiance over Lambertian grounds of 0, 0.05, 0.15, 0.3 and 0.6, and our tables turn it back
into reflectance. The 40 cases span sun zenith 0-70°, view zenith 0-33°, every relative azimuth, aerosol
thickness 0.05-0.6, ground at 0-3 km, vapour 0.4-4 cm at sea level (and less above) and all four aerosols,
which 6S computes from the same microphysics with its own Mie code. Bands are 10 nm wide. With gases off they
lie every 20 nm from 420 to 2240 nm. With gases on they lie every 20 nm in the windows 420-680, 740-750, 780,
850-880, 1000-1080, 1230-1250, 1540-1700 and 2100-2240 nm.

With gases on, the bar is met by a thin margin; a case of humid air under a low sun fails. 6S lacks the
continuum of water vapour, the collision-induced bands of oxygen and NO2, so it is the brighter model. At
580-600, 1230-1250 and 2100-2120 nm, MODTRAN's table for Pasadena sides with us. At 2160-2240 nm we are
also darker than [MODTRAN](atmosphere.md). To show the cause, the figures are given again with those three
absorbers taken out of our tables. The product keeps them.
"""

from contextlib import nullcontext
from unittest import mock

import numpy as np

from enmap_nb.atmosphere import database
from testbed import Figure
from testbed.scores.atmosphere_6s import cases, errors, tolerance


def only_what_6s_has():
    """A context in which our tables hold no continua and no NO2."""
    load = database.load

    def emptied(name, *folder):
        table = load(name, *folder)
        return table | {
            key: 0 * values for key, values in table.items() if name == "continua" or key == "no2"
        }

    return mock.patch.object(database, "load", emptied)


def measure():
    for name, gases, context in (
        ("Gases off", False, nullcontext()),
        ("Gases on", True, nullcontext()),
        ("Gases on, without continua and NO2", True, only_what_6s_has()),
    ):
        with context:
            results = [errors(case, gases=gases) for case in cases()]
        wavelength, error = results[0][0], np.array([result[1] for result in results])
        within = 100 * (np.abs(error) <= tolerance(gases=gases))
        held = f"{name}: within {'0.003 + 3 %' if gases else '0.002 + 1 %'}"
        yield Figure(f"{held}, all samples", within.mean(), "model", "%", at_least=95)
        yield Figure(
            f"{held}, at 420 nm", within[..., 0].mean(), "model", "%", at_least=None if gases else 95
        )
        yield Figure(f"{held}, below 2000 nm", within[..., wavelength < 2000].mean(), "model", "%")
        yield Figure(f"{held}, beyond 2000 nm", within[..., wavelength > 2000].mean(), "model", "%")
        yield Figure(f"{name}: RMS error in reflectance", np.sqrt(np.mean(error**2)), "model")
        yield Figure(f"{name}: largest error in reflectance", np.abs(error).max(), "model")
