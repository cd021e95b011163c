"""From radiance at the aperture to samples: stray light, response, noise, dark signal and read-out.

An instrument is a dataset in the layout of the calibration tables. Nothing here calls the corrections of L1B.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from enmap_nb.formats.raw.plan import GainMode
from enmap_nb.instrument import bands, facts, stray_light
from enmap_nb.instrument.tables import ARCSECOND, field_position, fixed_low_gain, response

COLD, HOT, STUCK, FLICKERING = range(1, 5)
GAIN_SWITCH = 13_000  # high-gain counts above which a VNIR pixel is read at low gain
DARK_DRIFT = 0.002  # share of the dark signal, each second
# Shares of the charge beyond full scale that reach each adjoining pixel, and stay for the next frame.
SPILL, LAG = 0.05, 0.02


def true_instrument(tables: xr.Dataset, seed: int) -> xr.Dataset:
    """An instrument that differs from its `tables` by what a good calibration leaves unknown."""
    random = np.random.default_rng([seed, 0x7AB1E5])
    pixels = tables["non_uniformity"].shape

    def smooth(size: float) -> np.ndarray:
        """A slow wave over the bands, of about this root mean square."""
        return 1.4 * size * np.sin(tables["wavelength"].values / 250 + random.uniform(0, 2 * np.pi))

    def scatter(size: float) -> np.ndarray:
        return random.normal(0, size, pixels).astype(np.float32)

    shift = smooth(0.03)[:, None] + 0.01 * field_position(pixels[1])
    swir = tables["detector"].values[:, None] == "SWIR"
    separation = swir * np.array([1, 0, 0, 0]) * ARCSECOND
    return tables.assign(
        coefficient=tables["coefficient"] * (1 + smooth(0.002)),
        non_uniformity=tables["non_uniformity"] * (1 + scatter(3e-4)),
        gain_ratio=tables["gain_ratio"] * (1 + scatter(2e-4)),
        nonlinearity=tables["nonlinearity"] + scatter(2e-4),
        offset_per_kelvin=tables["offset_per_kelvin"] * 1.02,
        dark_reference=tables["dark_reference"] + 3 + scatter(1.5),
        shutter_emission=tables["shutter_emission"] * 1.03,
        pixel_wavelength=tables["pixel_wavelength"] + shift.astype(np.float32),
        spectral_stray_light=tables["spectral_stray_light"] * 1.03,
        spatial_stray_light=tables["spatial_stray_light"] * 0.97,
        look_along=tables["look_along"] + separation * random.normal(0, 0.3),
        look_across=tables["look_across"] + separation * random.normal(0, 0.3),
        mounting=tables["mounting"] + random.normal(0, 2 * ARCSECOND, 3),
        mounting_per_kelvin=tables["mounting_per_kelvin"] * 1.05,
    )


class Detector:
    """One focal plane. It is read frame after frame, because saturation lingers."""

    def __init__(self, instrument: xr.Dataset, name: str, seed: Sequence[int] | None) -> None:
        """Without a `seed` there is no noise."""
        rows = bands.detector_slices(instrument)[name]
        self.name = name
        self.tables = instrument.isel(band=rows, source_band=rows).sel(camera=name)
        self.random = None if seed is None else np.random.default_rng([*seed, facts.DETECTORS.index(name)])
        self._response = response(self.tables)[:, None]
        self._spectral = stray_light.spectral_factor(
            self.tables["spectral_stray_light"].values, inverse=False
        )
        self._spatial = stray_light.spatial_factors(
            self.tables["spatial_stray_light"].values, instrument.sizes["column"], inverse=False
        )
        self._lingering: list[np.ndarray | None] = []

    def _table(self, name: str) -> np.ndarray:
        """A table of bands or of pixels, shaped to multiply (band, frame, column)."""
        values = self.tables[name].values.astype(np.float32)
        return values.reshape(len(values), 1, -1)

    def collect(self, radiance: np.ndarray, *, optics: bool = True) -> np.ndarray:
        """Signal [high-gain counts] from `radiance` (band, frame, column). The LEDs bypass the `optics`."""
        signal = radiance.astype(np.float32, copy=False) / self._table("coefficient")
        if optics:
            signal += stray_light.spatial(signal, *self._spatial)
            signal += stray_light.spectral(signal, self._spectral)
        signal *= self._response
        return signal

    def read(
        self,
        signal: np.ndarray,
        seconds: np.ndarray,
        temperature: np.ndarray,
        *,
        gain: GainMode = "operational",
        exposure: float = 1,
        shutter: bool = False,
    ) -> np.ndarray:
        """Samples (band, frame, column) for a `signal` from `collect`.

        seconds : of each frame, since the start of the datatake
        temperature : of the electronics at each frame [°C]
        """
        frames = signal.shape[1]
        charge = (signal + self._table("shutter_emission") if shutter else signal) * np.float32(exposure)
        if self.random is not None:
            step = self._table("coefficient") / self._response
            # Drawn frame by frame, so that the size of a block does not matter.
            noise = self.random.standard_normal((frames, len(signal), signal.shape[2]), np.float32)
            charge += noise.swapaxes(0, 1) * (bands.noise(self.tables, charge * step) / step)
        self._bloom(charge, gain)

        low = self._low_gain(charge, gain)
        high_dark, low_dark = self.tables["dark_reference"].values.astype(np.float32)[:, :, None]
        drift = (1 + DARK_DRIFT * seconds).astype(np.float32)[:, None]
        warming = (temperature - facts.ELECTRONICS_REFERENCE).astype(np.float32)[:, None]
        level = np.where(low, charge / self._table("gain_ratio"), charge)
        level += np.where(low, low_dark, high_dark) * drift
        level += self._table("offset")
        level += self._table("offset_per_kelvin") * warming

        # The root of level = count (1 + k count / full scale), in the form that is stable for small k.
        np.clip(level, 0, 2 * facts.FULL_SCALE, out=level)
        counts = 2 * level / (1 + np.sqrt(1 + self._table("nonlinearity") * (4 / facts.FULL_SCALE) * level))
        if shutter and self.random is None:
            # Noise lets a mean of dark frames resolve fractions of a count. Without it, a ramp does.
            counts += ((np.arange(frames) // 2 + 0.5) / -(-frames // 2) - 0.5).astype(np.float32)[:, None]
        self._spoil(counts, seconds)
        samples = np.rint(counts).clip(0, facts.FULL_SCALE).astype(np.uint16)
        return samples | low * np.uint16(facts.LOW_GAIN_BIT)

    def _low_gain(self, charge: np.ndarray, gain: GainMode) -> np.ndarray:
        if gain == "operational" and self.name == "VNIR":
            return charge > GAIN_SWITCH
        if gain == "operational":
            return fixed_low_gain(self.tables)[:, None, None]
        if gain == "alternating":
            return (np.arange(charge.shape[1]) % 2 == 1)[:, None]
        return np.array(gain == "low")

    def _bloom(self, charge: np.ndarray, gain: GainMode) -> None:
        """Add the charge that overfull pixels spill to their neighbours and leave for the next frames."""
        has_low_gain = fixed_low_gain(self.tables) | (self.name == "VNIR" or gain == "low")
        ratio = np.where(has_low_gain[:, None], self.tables["gain_ratio"].values, 1)
        full_well = (1.02 * facts.FULL_SCALE * ratio).astype(np.float32)
        working = self.tables["defects"].values == 0
        adjoining = np.diff(bands.row_groups(self.tables))[:, None] == 0
        for frame in charge.swapaxes(0, 1):
            excess = np.maximum(frame - full_well, 0) * working if (frame > full_well).any() else None
            if excess is not None:
                frame[:, 1:] += SPILL * excess[:, :-1]
                frame[:, :-1] += SPILL * excess[:, 1:]
                frame[1:] += SPILL * excess[:-1] * adjoining
                frame[:-1] += SPILL * excess[1:] * adjoining
            for age, earlier in enumerate(self._lingering):
                if earlier is not None:
                    frame += LAG * 0.3**age * earlier
            self._lingering = [excess, *self._lingering][: facts.BLOOMING_FRAMES]

    def _spoil(self, counts: np.ndarray, seconds: np.ndarray) -> None:
        band, column = np.nonzero(self.tables["defects"].values)
        kind = self.tables["defects"].values[band, column, None]
        dark = (self.tables["dark_reference"].values[0] + self.tables["offset"].values)[band, column, None]
        healthy = counts[band, :, column]
        severity = ((band * 0.618 + column * 0.382) % 1)[:, None]
        # A random telegraph signal, which needs no seed: it is a defect, not noise.
        telegraph = np.sin(977.7 * seconds + column[:, None]) * np.sin(313.1 * seconds + band[:, None]) > 0
        counts[band, :, column] = np.select(
            [kind == COLD, kind == HOT, kind == STUCK],
            [dark + (0.5 - 0.47 * severity) * (healthy - dark), facts.FULL_SCALE, 2000 + 7 * column[:, None]],
            healthy + telegraph * (0.01 + 0.07 * severity) * healthy,
        )
