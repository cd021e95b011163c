"""An instrument that has aged, and the calibration datatakes that it records in orbit."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.formats.raw.plan import Phase
from enmap_nb.geometry import sun
from enmap_nb.instrument import facts, sources
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.tables import field_position
from enmap_nb.simulate import downlink
from enmap_nb.simulate.detector import COLD, FLICKERING

SWEEP = 0.0615  # degrees a second by which the sun moves over the diffuser: one turn each orbit
BURN_IN = 4.0  # seconds in which a lamp comes within 1/e of its final brightness
LED_SIGNAL = 12_000  # counts at high gain and the usual integration time

_LED_STEPS = [
    (gain, top * share) for gain, top in (("high", 1), ("low", 3)) for share in (0.05, 0.3, 0.55, 0.8, 1)
]
PHASES = {
    "deep_space": [Phase(source="deep_space", start=0, frames=64)],
    "led": [
        Phase(source="led", start=0.1 * step, frames=16, gain=gain, exposure=exposure)  # type: ignore[arg-type]
        for step, (gain, exposure) in enumerate(_LED_STEPS)
    ],
    "doped_sphere": [Phase(source="doped_sphere", start=0, frames=32)],
    "lamp": [Phase(source="lamp", start=second, frames=8) for second in range(0, 60, 6)],
    "sun": [Phase(source="sun", start=second, frames=12) for second in range(0, 130, 16)],
}


def aged(
    instrument: xr.Dataset, *, degradation: float, drift: float, lost_pixels: int, seed: int
) -> xr.Dataset:
    """The instrument after it has lost a share of its response, drifted by `drift` [nm] and lost pixels.

    Neither change is even: the blue degrades most, and the drift has a tilt and a bow.
    """
    random = np.random.default_rng([seed, 0xA6ED])
    wavelength = instrument["wavelength"].values
    loss = degradation * (0.95 + 0.4 * np.exp(-(wavelength - 420) / 250))
    row = ((wavelength - 1400) / 1000)[:, None]
    field = field_position(instrument.sizes["column"])
    shift = drift * (1 + 0.1 * row + 0.08 * field - 0.1 * (field**2 - 1 / 3))
    defects = instrument["defects"].values.copy()
    lost = random.choice(np.flatnonzero(defects == 0), lost_pixels, replace=False)
    defects.flat[lost] = random.integers(COLD, FLICKERING + 1, lost_pixels)
    return instrument.assign(
        coefficient=instrument["coefficient"] / (1 - loss),
        pixel_wavelength=instrument["pixel_wavelength"] + shift.astype(np.float32),
        defects=instrument["defects"].copy(data=defects),
    )


def write_campaign(
    folder: Path,
    instrument: xr.Dataset,
    start_time: np.datetime64,
    *,
    lamp_ageing: float,
    seed: int,
    only: Collection[str] = PHASES,
) -> list[Path]:
    """One raw datatake of each source, or of `only` some, ten minutes apart.

    The lamps have lost the share `lamp_ageing`.
    """
    folders = []
    for index, (source, phases) in enumerate(PHASES.items()):
        if source not in only:
            continue
        start = start_time + np.timedelta64(600 * index, "s")
        number = int(np.datetime_as_string(start, "D").replace("-", "")) * 10 + index
        plan = downlink.make_plan(instrument, phases, start, number)
        light = _light(instrument, source, _radiance(instrument, source, start, lamp_ageing))
        incidence = _incidence if source == "sun" else None
        downlink.record(folder / source, plan, instrument, light, seed, sun_incidence=incidence)
        folders.append(folder / source)
    return folders


def frames_by_source() -> dict[str, str]:
    return {name: f"{sum(phase.frames for phase in phases)} frames" for name, phases in PHASES.items()}


def _incidence(seconds: np.ndarray) -> np.ndarray:
    return sources.DIFFUSER_INCIDENCE + SWEEP * (seconds - 64)


def _radiance(instrument: xr.Dataset, source: str, start: np.datetime64, lamp_ageing: float) -> np.ndarray:
    """A source (band, column) in its steady state. None is quite what the calibration takes it for."""
    pixels = instrument["pixel_wavelength"].values
    if source == "sun":
        return sources.diffuser_radiance(instrument, float(sun.distance(start))) * (
            1 + 0.001 * np.sin(pixels / 400)
        )
    if source == "lamp":
        return sources.lamp_radiance(instrument) * (1 - lamp_ageing * (pixels / 1000) ** -0.3)
    if source == "doped_sphere":
        spectrum, wider = sources.sphere_spectrum(instrument), 1.01 * instrument["fwhm"].values
        return 0.9 * (pixels / 1000) ** 0.2 * _through_pixels(spectrum, pixels, wider)
    if source == "led":
        spot = 1 - 0.1 * field_position(instrument.sizes["column"]) ** 2
        return LED_SIGNAL * instrument["coefficient"].values[:, None] * spot
    return np.zeros(pixels.shape)


def _through_pixels(spectrum: xr.DataArray, centres: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """A spectrum under each (band, column)'s own Gaussian response.

    The calibration interpolates between tabulated shifts. Doing so here too would hide its error.
    """
    fine = spectrum["sphere_wavelength"].values
    radiance = np.empty(centres.shape)
    for band, (own, width) in enumerate(zip(centres, fwhm)):
        near = np.abs(fine - own.mean()) < 4 * width
        weights = np.exp2(-4 * ((fine[near] - own[:, None]) / width) ** 2) * np.gradient(fine)[near]
        radiance[band] = weights @ spectrum.values[near] / weights.sum(axis=1)
    return radiance


def _light(instrument: xr.Dataset, source: str, radiance: np.ndarray) -> downlink.Light:
    rows = detector_slices(instrument)

    def light(detector: str, phase: Phase, first: int, stop: int) -> np.ndarray:
        seconds = phase.start + np.arange(first, stop) / facts.FRAME_RATE
        strength = np.ones(seconds.size)
        if source == "lamp":
            strength -= 0.15 * np.exp(-seconds / BURN_IN)
        elif source == "sun":
            incidence = _incidence(seconds)
            shaded = np.abs(incidence - sources.DIFFUSER_INCIDENCE) - sources.DIFFUSER_LATITUDE
            strength = np.cos(np.radians(incidence)) * np.clip(1 - 0.15 * shaded, 0, 1)
        return radiance[rows[detector], None].astype(np.float32) * strength[:, None].astype(np.float32)

    return light
