"""The fit of water, surface and aerosol to a few broad channels, as the cells and the pixels both use it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy import special

from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.errors import ProductError
from enmap_nb.l2a import atmosphere
from enmap_nb.l2a.memo import remembered
from enmap_nb.sensors import sensor_of
from enmap_nb.water import model, residuals, surface
from enmap_nb.water.residuals import FITTED, GLINT, SHORE, SKY, THICKNESS, TILT, Residuals

# Limits of the channels [nm]: the visible, then windows between the bands of oxygen and water vapour.
_VISIBLE = (410, 430, 452, 476, 500, 522, 546, 570, 610, 640, 658, 674)
CHANNELS = (
    *pairwise(_VISIBLE),
    *((700, 714), (740, 756), (774, 802), (848, 886), (1000, 1050), (1225, 1255), (1540, 1700), (2110, 2170)),
)
MOST_BANDS = 5  # in a channel
DEFINITION = STATE, SHORE_SPECTRUM, ANGLES = "water_model_state", "shore_reflectance", "water_model_angles"

# Sigmas. They were chosen on scenes made with 6S, as docs/water.md says.
PATH_ERROR, GAS_ERROR = 0.0015, 0.02  # of the air's own light, and of what the gases take from it
SLOPE_ERROR = (0.2, 0.5)  # of the aerosol's light for each e-fold of wavelength past 760 nm: pixel, cell
GLINT_SIGMA = 0.002  # whitecaps add as much at a wind of 10 m s-1
EXCHANGE_SIGMA = (0.4, 0.15)  # the shares of the aerosol that may be each of `residuals.OTHER_AEROSOLS`
# Of the amounts from `TILT` on. No few aerosols tie the SWIR to the visible, so it is left nearly free.
AIR_SIGMA = (0.4, 0.1, 1.5, 45.0, 3.0, 0.15)
DEPARTURE_SIGMA = (0.3, 0.2, 0.2)  # relative, of the water from its model
LEFT_OVER = 0.005  # of the air's own light, in the corrected reflectance

# To part the water from the air, its spectrum is trusted more, and its constituents' usual relations less.
PARTING = model.TUNING._replace(dissolved_spread=1.5, model_error=0.018, grey_absorption=0.015)
# For speed, a pixel has a wide error and no departures. Its grey absorption fits Valente's spectra best.
OF_A_PIXEL = PARTING._replace(model_error=0.1, grey_absorption=0.005)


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
class WaterModel:
    """What the fit needs to know of a run; `model_of` makes it."""

    bands: BandTable
    channels: Channels
    shapes: Residuals
    wind_speed: float
    path: np.ndarray  # (channel): the air's own light as a reflectance at the ground
    noise: np.ndarray  # (channel): of one pixel
    error: np.ndarray  # (channel): what the shapes cannot follow
    cell_error: np.ndarray  # (channel): the same before the kind of aerosol is known

    def known_amounts(self, state: dict[str, np.ndarray], enclosed: np.ndarray) -> np.ndarray:
        """The amounts (..., shape) that follow the fitted ones; `enclosed` is the share of land around."""
        aot550, _, elevation = self.shapes.state
        own = np.stack([state["aot550"] - aot550, (state["elevation"] - elevation) / 1000, enclosed], axis=-1)
        return np.concatenate(
            [own, self.bands.directions.weights(atmosphere.angles_of(state))], axis=-1, dtype="f4"
        )

    def part(
        self,
        spectra: np.ndarray,
        state: dict[str, np.ndarray],
        *,
        adjacency_corrected: bool,
        air: np.ndarray | None = None,
        freedom: float = 1.0,
        free: int = FITTED,
    ) -> tuple[model.Fit, np.ndarray]:
        """Fit `spectra` (pixel, channel) that were corrected as land, and return them cleared as well.

        state : the layers of `atmosphere.state_of`, with `land_share` and `aot550_uncertainty`
        air : for single pixels, their cells' amounts from `THICKNESS` on; `freedom` scales those sigmas
        free : so many of the shapes are fitted, and the others keep their expected amounts
        """
        offset, gain = (
            self.channels.average(shape[:, self.channels.used])
            for shape in (self.shapes.offset, self.shapes.gain)
        )
        land_share = state["land_share"]
        known = self.known_amounts(state, land_share * adjacency_corrected)
        glint = surface.sun_glint(atmosphere.angles_of(state), self.wind_speed)

        amounts, sigma = np.zeros((2, len(spectra), FITTED), "f4")
        # The wind is seldom known, and a pixel's waves are too few for their statistics.
        amounts[:, GLINT], sigma[:, GLINT] = glint, GLINT_SIGMA + 2 * glint
        amounts[:, SHORE] = 0 if adjacency_corrected else land_share
        sigma[:, SHORE] = 0.002 + land_share * (0.15 if adjacency_corrected else 0.5)
        usual = np.arange(THICKNESS, FITTED) == SKY
        # Amid land, the shore's light hides the air from the cells, and the pixels must find it themselves.
        hidden = 0 if air is None else land_share**2
        amounts[:, THICKNESS:] = usual if air is None else air + np.c_[hidden] * (usual - air)
        sigma[:, THICKNESS] = np.maximum(freedom, hidden) * state["aot550_uncertainty"]
        sigma[:, THICKNESS + 1 : TILT] = freedom * np.outer(state["aot550"] + 0.02, EXCHANGE_SIGMA)
        sigma[:, TILT:] = freedom * np.array(AIR_SIGMA)

        spectra = spectra - _mixed(np.hstack([amounts[:, free:], known]), offset[free:])
        scale = 1 + _mixed(amounts[:, free:], gain[free:FITTED])
        shapes = model.Shapes(offset[:free], gain[:free], amounts[:, :free], sigma[:, :free])
        wavelength = self.channels.wavelength
        if air is None:
            fit = model.fit(
                spectra / scale, wavelength, self.cell_error, _with_departures(shapes, wavelength), PARTING
            )
        else:
            fit = model.fit(spectra / scale, wavelength, np.hypot(self.error, self.noise), shapes, OF_A_PIXEL)
        found = amounts[:, :free] = fit.amounts[:, :free]
        cleared = (spectra - _mixed(found, shapes.offset)) / (scale + _mixed(found, shapes.gain))
        return fit._replace(amounts=amounts), cleared

    def constituents(self, cleared: np.ndarray, start: np.ndarray) -> model.Fit:
        """The water model's fit to pixels of water-leaving reflectance (pixel, channel), from a `start`."""
        inside = self.channels.wavelength < 900
        noise = np.sqrt(self.noise**2 + self.error**2 + (LEFT_OVER * self.path) ** 2)
        return model.fit(cleared[:, inside], self.channels.wavelength[inside], noise[inside], start=start)


def linearised_about(
    tile: xr.Dataset, state: Sequence[float], land: np.ndarray, angles: Angles
) -> xr.Dataset:
    """The tile with the attributes that define its water model, for these typical `angles`.

    state : aerosol thickness, vapour [cm] and elevation [m]        land : reflectance (channel) of the shore
    """
    return tile.assign_attrs({STATE: list(state), SHORE_SPECTRUM: land.tolist(), ANGLES: list(angles)})


def _model_key(tile: xr.Dataset) -> tuple[object, ...]:
    return *atmosphere.bands_key(tile), *(tile.attrs[name] for name in (*DEFINITION, "wind_speed"))


@remembered(_model_key, kept=4)
def model_of(tile: xr.Dataset) -> WaterModel:
    """The water model of a tile that was `linearised_about` a state."""
    aot550, vapour, elevation = map(float, tile.attrs[STATE])
    state, land = (aot550, vapour, elevation), np.array(tile.attrs[SHORE_SPECTRUM])
    bands, channels, wind_speed = atmosphere.bands_of(tile), Channels.of(tile), tile.attrs["wind_speed"]
    known = np.isfinite(land)
    land = (
        np.interp(bands.wavelength, channels.wavelength[known], land[known])
        if known.any()
        else np.zeros(len(bands))
    )
    shapes = residuals.around(bands, state, wind_speed, land)

    used = bands[channels.used]
    hazy, clear = used.at(*state), used.at(0.0, *state[1:])
    path, air = (channels.average(residuals.path_reflectance(functions)) for functions in (hazy, clear))
    noise = sensor_of(tile).noise(tile.isel(band=channels.used), hazy.radiance(0.01)[None])[0]
    noise = noise * np.pi / (hazy.flux * hazy.transmittance)
    relative = np.hypot(PATH_ERROR, GAS_ERROR * (1 - channels.average(used.gas_transmittance(*state))))
    glint = surface.sun_glint(Angles(*map(float, tile.attrs[ANGLES])), wind_speed)
    bent = np.outer(SLOPE_ERROR, np.log(np.maximum(channels.wavelength / 760, 1)) * (path - air))
    errors = np.sqrt((relative * (path + glint)) ** 2 + bent**2 + 3e-5**2)
    return WaterModel(
        bands,
        channels,
        shapes,
        wind_speed,
        path,
        np.sqrt((channels.weights**2 * noise**2).sum(axis=1)),
        *errors,
    )


def _with_departures(shapes: model.Shapes, wavelength: np.ndarray) -> model.Shapes:
    """Let the water depart from its model in the green, from the red on, and in the infrared.

    Real water does so over many channels at once, which would otherwise be taken for aerosol.
    """
    steps = special.expit((wavelength - np.array([[590], [700]])) / 12)
    gain = np.vstack([np.exp(-(((wavelength - 560) / 40) ** 2)), steps])
    sigma = np.tile(DEPARTURE_SIGMA, (len(shapes.sigma), 1))
    return model.Shapes(
        np.vstack([shapes.offset, 0 * gain]),
        np.vstack([shapes.gain, gain]),
        np.hstack([shapes.expected, 0 * sigma]),
        np.hstack([shapes.sigma, sigma]),
    )


def _mixed(amounts: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """The matrix product, without the threads of BLAS."""
    return np.einsum("kp,kc->cp", np.ascontiguousarray(amounts.T), shapes).T
