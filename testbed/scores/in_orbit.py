"""Calibration in orbit: cases and scores."""

import numpy as np

from enmap_nb.calibration.in_orbit import sphere, stripes
from enmap_nb.calibration.in_orbit.campaign import Campaign, evaluate_all
from enmap_nb.formats.instrument.calibration_frames import read_frame
from enmap_nb.simulate import onboard
from enmap_nb.simulate.detector import true_instrument
from testbed.scenes import datatakes

DAY = np.datetime64("2025-03-01T00:00:00")
# The analysis tabulates the sphere every 0.5 nm. The nearest of those would miss each by over 0.2 nm.
SHIFTS_BETWEEN_NODES = (-1.27, 0.23, 2.74)


def aged(tables, lost_pixels=50):
    return onboard.aged(
        true_instrument(tables, 3), degradation=0.04, drift=0.8, lost_pixels=lost_pixels, seed=3
    )


def record(folder, instrument, lamp_ageing=0.02, only=onboard.PHASES):
    """The L0 tiles of a campaign, by source."""
    folders = onboard.write_campaign(folder, instrument, DAY, lamp_ageing=lamp_ageing, seed=5, only=only)
    return {raw.name: datatakes.to_l0(raw)[0] for raw in folders}


def calibrate(tiles, tables):
    return evaluate_all(Campaign(tiles, tables))


def sphere_error(folder, tables, shift):
    """The largest error [nm] that the doped sphere leaves of a `shift` [nm] of all pixels."""
    true = tables.assign(pixel_wavelength=tables["pixel_wavelength"] + np.float32(shift))
    found = sphere.spectral_shift(record(folder, true, only=["doped_sphere"])["doped_sphere"], tables).tables
    return float(np.abs(found["pixel_wavelength"] - true["pixel_wavelength"]).max())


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
