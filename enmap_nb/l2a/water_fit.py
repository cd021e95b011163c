"""The fit of water, surface and aerosol to a few broad channels, as the cells and the pixels both use it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr

from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.errors import ProductError
from enmap_nb.l2a import sky
from enmap_nb.water import model, residuals, surface
from enmap_nb.water.residuals import FITTED, GLINT, SHORE, SKY, THICKNESS, Residuals

# Limits of the channels [nm]: the visible, then windows between the bands of oxygen and water vapour.
_VISIBLE = (410, 430, 452, 476, 500, 522, 546, 570, 610, 640, 658, 674)
CHANNELS = (
    *pairwise(_VISIBLE),
    *((700, 714), (740, 756), (774, 802), (848, 886), (1000, 1050), (1225, 1255), (1540, 1700), (2110, 2170)),
)
MOST_BANDS = 5  # in a channel

NOISE, PATH_ERROR = 1.2e-4, 0.005  # of a channel's reflectance; and relative, of the air's own light
SKY_SIGMA = 0.15
EXCHANGE_SIGMA = (0.7, 0.5, 0.15)  # the shares of the aerosol that may be each of `residuals.OTHER_AEROSOLS`


@dataclass(frozen=True, eq=False)
class Channels:
    """`weights` (channel, used band) average the bands at the positions `used`."""

    used: np.ndarray
    weights: np.ndarray
    wavelength: np.ndarray

    @classmethod
    def of(cls, tile: xr.Dataset) -> "Channels":
        wavelength = tile["wavelength"].values
        members = [np.flatnonzero((wavelength >= low) & (wavelength < high)) for low, high in CHANNELS]
        members = [
            bands[max(len(bands) - MOST_BANDS, 0) // 2 :][:MOST_BANDS] for bands in members if len(bands)
        ]
        centres = np.array([wavelength[bands].mean() for bands in members])
        if (centres < 700).sum() < 5 or (centres > 730).sum() < 2:
            raise ProductError(
                f"{tile.attrs.get('source', 'The cube')} has too few bands for the water method: it needs "
                "five at 410-674 nm and two windows past 740 nm. Give all bands, or set l2a.mode to land."
            )
        used = np.sort(np.concatenate(members))
        return cls(used, np.array([np.isin(used, bands) / len(bands) for bands in members], "f4"), centres)

    def average(self, spectra: np.ndarray) -> np.ndarray:
        """Channel means (..., channel) of the finite values in `spectra` (..., used band)."""
        known = np.isfinite(spectra)
        total, count = (
            np.einsum("...b,cb->...c", x, self.weights) for x in (np.where(known, spectra, 0), known)
        )
        return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


@dataclass(frozen=True, eq=False)
class Sea:
    """What the fit needs to know of a run; its tiles carry it in the attribute `sea`."""

    bands: BandTable
    channels: Channels
    shapes: Residuals
    wind_speed: float

    def __deepcopy__(self, memo: dict) -> "Sea":
        return self  # xarray copies attributes

    def known_amounts(self, state: dict[str, np.ndarray], enclosed: np.ndarray) -> np.ndarray:
        """The amounts (..., shape) that follow the fitted ones; `enclosed` is the share of land around."""
        aot550, _, elevation = self.shapes.state
        own = np.stack([state["aot550"] - aot550, (state["elevation"] - elevation) / 1000, enclosed], axis=-1)
        return np.concatenate([own, self.bands.sweep.weights(_angles(state))], axis=-1, dtype="f4")

    def fit(
        self,
        spectra: np.ndarray,
        state: dict[str, np.ndarray],
        *,
        land_share: np.ndarray,
        adjacency_corrected: bool,
        aot550_sigma: np.ndarray | float,
    ) -> model.Fit:
        """Fit `spectra` (pixel, channel) that were corrected as land in the `state` of `sky.state_of`."""
        offset, gain = (
            self.channels.average(shape[:, self.channels.used])
            for shape in (self.shapes.offset, self.shapes.gain)
        )
        known = self.known_amounts(state, land_share * adjacency_corrected)
        glint = surface.sun_glint(_angles(state), self.wind_speed)

        expected, sigma = np.zeros((2, len(spectra), FITTED), "f4")
        # The wind is seldom known, and a pixel's waves are too few for their statistics.
        expected[:, GLINT], sigma[:, GLINT] = glint, 0.003 + 2 * glint
        expected[:, SKY], sigma[:, SKY] = 1, SKY_SIGMA
        expected[:, SHORE] = 0 if adjacency_corrected else land_share
        sigma[:, SHORE] = 0.002 + land_share * (0.15 if adjacency_corrected else 0.5)
        sigma[:, THICKNESS] = aot550_sigma
        sigma[:, THICKNESS + 1 :] = np.outer(state["aot550"] + 0.02, EXCHANGE_SIGMA)

        functions = self.bands[self.channels.used].at(*self.shapes.state)
        path = np.pi * functions.path_radiance / (functions.flux * functions.transmittance)
        noise = np.hypot(NOISE, PATH_ERROR * self.channels.average(path))
        spectra = spectra - np.einsum("pk,kc->pc", known, offset[FITTED:])
        shapes = model.Shapes(offset[:FITTED], gain[:FITTED], expected, sigma)
        return model.fit(spectra, self.channels.wavelength, noise, shapes)


def sea_of(tile: xr.Dataset, state: tuple[float, float, float], land: np.ndarray) -> Sea:
    """The run's shapes about `state`, beside land of the reflectance `land` (channel)."""
    bands, channels, wind_speed = sky.bands_of(tile), Channels.of(tile), tile.attrs["wind_speed"]
    known = np.isfinite(land)
    land = (
        np.interp(bands.wavelength, channels.wavelength[known], land[known])
        if known.any()
        else np.zeros(len(bands))
    )
    return Sea(bands, channels, residuals.around(bands, state, wind_speed, land), wind_speed)


def _angles(state: dict[str, np.ndarray]) -> Angles:
    return Angles(*(state[name] for name in sky.ANGLES))
