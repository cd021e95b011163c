"""L2A on real AVIRIS-NG radiance: cases and scores."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from enmap_nb import open_product
from enmap_nb.l2a.bands import oxygen
from testbed import Figure
from testbed.scenes import pasadena
from testbed.scenes.l2a import correct, solved
from testbed.scenes.land_scenes import rms

CUBES = ("ang20170323t202244", "ang20160910t185702")


def processed(data, folder):
    """The Pasadena cube's L2A product, through the command line."""
    program = Path(sys.executable).with_name("enmap-nb")
    cube = pasadena.write_cube(data, folder / "cube")
    subprocess.run(
        [program, "process", cube, "--out", folder / "out", "--set", "l2a.aot550=0.06"], check=True
    )
    return open_product(next((folder / "out").glob("*/l2a/*")))


def against_field(data, product):
    wavelength, (field, spread) = pasadena.bands(data)[0], pasadena.field(data)
    ours, theirs = product["reflectance"].values[:, 0].T - field, pasadena.by_modtran(data) - field
    windows = pasadena.within(wavelength)
    for target, error, other in zip(pasadena.TARGETS, ours, theirs):
        name = target.replace("_", " ")
        bar = round(rms(other[windows]) + 0.002, 4)
        yield Figure(f"{name}: RMSE", np.sqrt(np.mean(error[windows] ** 2)), "real", at_most=bar)
        for centre, limits in pasadena.FEATURES.items():
            band = pasadena.within(wavelength, [limits])
            bar = round(rms(other[band]) + 0.01, 4)
            yield Figure(
                f"{name}: residue at {centre} nm", np.sqrt(np.mean(error[band] ** 2)), "real", at_most=bar
            )
    sigma = np.hypot(product["reflectance_uncertainty"].values[:, 0].T, spread)
    covered = 100 * (np.abs(ours) < sigma)[:, windows].mean()
    yield Figure("Field spectra within one sigma, their own spread counted", covered, "real", "%")


def mislabelled(data, folder, errors=(-0.963, -0.448, 0.341, 0.976)):
    def shift(error):
        tile = open_product(pasadena.write_cube(data, folder / str(error), shift=error))
        return oxygen.measure(solved([tile], aot550=0.06, aerosol="rural")).item()

    own = shift(0.0)
    yield Figure("Spectral shift of the Pasadena spectra as delivered", own, "real", "nm")
    worst = max(abs(shift(error) - own + error) for error in errors)
    yield Figure(
        "Its error in following labels that are wrong by up to 1 nm", worst, "real", "nm", at_most=0.1
    )


def cubes(data):
    for name in CUBES:
        (tile,) = correct([open_product(data / "avirisng_cubes" / f"{name}_rdn.hdr")], uncertainty=False)
        wavelength, values = tile["wavelength"].values, tile["reflectance"].values
        windows = values[pasadena.within(wavelength) & (wavelength > 420)]
        inside = 100 * ((windows > 0) & (windows < 1)).mean()
        yield Figure(f"{name}: window samples between 0 and 1", inside, "real", "%", at_least=99)
        mean = values.mean(axis=(1, 2))[(wavelength > 800) & (wavelength < 1300)]
        ripple = rms(mean[2:-2] - (mean[:-4] + mean[4:]) / 2)
        yield Figure(f"{name}: ripple of the mean spectrum, 800–1300 nm", ripple, "real", at_most=0.01)
