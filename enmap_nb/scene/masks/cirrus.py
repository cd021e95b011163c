"""Cirrus at 1380 nm, told from the ground that shows there through dry air.

The band's apparent reflectance is c + ρ·T + a·ρ·(T + `STRAY`). Here c is the cirrus (Gao and Kaufman 1995),
ρ the ground's reflectance between the windows on both sides, and T the transmittance of the vapour down and
up. T follows from the depth of a weaker band of vapour in the same pixel, through our table of absorption
lines; a sensor without one gets the vapour that is usual at the pixel's elevation. The factor a is fitted to
the image: it is what still follows the ground, by an error of T or as stray light.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from enmap_nb.atmosphere import database, gases, profile
from enmap_nb.scene import cells
from enmap_nb.scene.masks.spectral_tests import CIRRUS_GRADES, CIRRUS_SLOPE, Bands, ramp, ratio

WINDOWS = ("above_vapour", "below_vapour", "nir"), ("swir1", "swir2")  # on each side, the nearest first
NEGLIGIBLE = 0.001  # apparent reflectance
BRIGHT = 0.1  # darker ground does not show how dry the air is
USUAL_VAPOUR, DRIEST_VAPOUR, SCALE_HEIGHT = 1.5, 0.3, 2000.0  # cm at sea level; m
AIR_MASS = 2.3  # of the table; other paths scale the column
COLUMNS = np.geomspace(0.002, 10, 36)  # cm
LEVEL = 250.0  # m
STRAY = 0.01  # of the windows' light
# The limit of a. With no band of vapour to go by, the air may be far drier than is usual.
LARGEST_FACTOR, LARGEST_BLIND_FACTOR = 3.0, 15.0
# T is about the sixth power of what is measured. In 6S, and over a real desert, it is twice ours.
UNDERESTIMATE = 2.0
DOUBTS = 0.6, 1.5  # of the ground's share: where the image confirms it, and where it cannot
BLOCKS = 8, 16, 32, 64  # pixels a side: the smallest in which the ground varies enough is taken
FEWEST_BLOCKS = 8
_STEPS = 2048


@dataclass(frozen=True)
class Absorption:
    """Transmittance of `COLUMNS` of vapour in the cirrus band and in the weaker band, if there is one."""

    strong: np.ndarray
    weak: np.ndarray | None
    windows: dict[str, float]
    """The weights of the bands that give the ground's reflectance at 1380 nm."""

    @classmethod
    def of(
        cls, wavelength: dict[str, float], responses: dict[str, np.ndarray], elevation: float
    ) -> "Absorption | None":
        """For bands with these centres [nm] and weights on the fine grid; None if they cannot see cirrus."""
        sides = [found[0] for side in WINDOWS if (found := [name for name in side if name in wavelength])]
        if "cirrus" not in wavelength or not sides:
            return None
        far = float(np.interp(wavelength["cirrus"], [wavelength[name] for name in sides], range(len(sides))))
        depths = gases.vapour_depths(COLUMNS, float(profile.pressure(elevation)), 0.0)

        def transmittance(name: str) -> np.ndarray:
            bins = np.flatnonzero(responses[name])
            weights = responses[name][bins] * database.load("solar")["irradiance"][bins]
            passed = np.exp(-AIR_MASS * depths.total[:, bins]) * depths.weights
            return (passed.sum(axis=2) * weights).sum(axis=1) / weights.sum()

        weak = _weak_band(wavelength)
        return cls(
            transmittance("cirrus"), transmittance(weak) if weak else None, dict(zip(sides, (1 - far, far)))
        )

    def for_column(self, slant: np.ndarray) -> np.ndarray:
        """T for a column [cm] times its air mass."""
        return np.interp(slant / AIR_MASS, COLUMNS, self.strong).astype("f4")

    def for_weak(self, transmittance: np.ndarray) -> np.ndarray:
        """T for the weaker band's transmittance, which tells it whatever the air mass."""
        assert self.weak is not None
        logarithm = np.log(np.maximum(self.strong[::-1], 1e-12))
        table = np.exp(np.interp(np.linspace(0, 1, _STEPS + 1), self.weak[::-1], logarithm)).astype("f4")
        return table[(np.clip(np.nan_to_num(transmittance), 0, 1) * _STEPS + 0.5).astype(np.intp)]


class Cirrus(NamedTuple):
    signal: np.ndarray
    """The apparent reflectance [1] at 1380 nm that the ground cannot explain."""
    ground: np.ndarray
    """What was taken off as the ground's."""
    hidden: np.ndarray
    """Where the ground's share is too uncertain for thin cirrus to be seen."""


def detect(
    bands: Bands,
    absorption: Absorption,
    elevation: np.ndarray,
    air_mass: np.ndarray | float,
    clear: np.ndarray | None,
) -> Cirrus:
    """Split the cirrus band into cirrus and ground.

    elevation : of each pixel [m]        air_mass : of the way down and up
    clear : the pixels without thick cloud, to which a is fitted; None for points, which get no fit
    """
    signal = np.nan_to_num(bands["cirrus"])
    window = np.nan_to_num(sum(weight * bands[name] for name, weight in absorption.windows.items()))
    lit = signal > NEGLIGIBLE
    transmittance, around = np.zeros_like(signal), np.zeros_like(signal)
    if not lit.any():
        return Cirrus(transmittance, around, lit)
    usual = np.broadcast_to(air_mass * np.exp(-elevation / np.float32(SCALE_HEIGHT)), lit.shape)
    if absorption.weak is None:
        transmittance[lit] = absorption.for_column(USUAL_VAPOUR * usual[lit])
    else:
        transmittance[lit], around[lit] = _measured(bands, absorption, signal, window, usual, elevation, lit)
    predicted = transmittance * _under(window, _without_ground(signal, window, transmittance))

    left = signal - predicted
    below = _under(window, np.maximum(left, 0))
    largest = LARGEST_BLIND_FACTOR if absorption.weak is None else LARGEST_FACTOR
    factor, sigma = (0.0, np.inf) if clear is None else _factor(left, below, transmittance, clear, largest)
    fitted = factor * (transmittance + STRAY) * below
    left = left - fitted
    # Wet ground absorbs in the weaker band itself, so the air of the other pixels counts too.
    share = predicted if clear is None else np.maximum(predicted, around * below)
    doubt = min(DOUBTS[0] * (1 + factor) + 2 * sigma, DOUBTS[1] + factor) * share + 0.1 * fitted
    left = left * ramp(left / np.maximum(doubt, 1e-6), 1, 2)
    return Cirrus(left.astype("f4"), (predicted + fitted).astype("f4"), 2 * doubt > CIRRUS_GRADES[0])


def _weak_band(names: Bands | dict[str, float]) -> str | None:
    if {"below_vapour", "vapour", "above_vapour"} <= names.keys():
        return "vapour"
    return "vapour_940" if {"nir", "vapour_940"} <= names.keys() else None


def _under(window: np.ndarray, cirrus: np.ndarray) -> np.ndarray:
    """The ground's part of a window's apparent reflectance."""
    return np.maximum(window - CIRRUS_SLOPE * cirrus, 0)


def _without_ground(signal: np.ndarray, window: np.ndarray, transmittance: np.ndarray) -> np.ndarray:
    """Solves signal = c + T·(window - slope·c) for c."""
    cirrus = (signal - transmittance * window) / np.maximum(1 - CIRRUS_SLOPE * transmittance, 0.2)
    return np.clip(cirrus, 0, np.maximum(signal, 0))


def _measured(
    bands: Bands,
    absorption: Absorption,
    signal: np.ndarray,
    window: np.ndarray,
    usual: np.ndarray,
    elevation: np.ndarray,
    lit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """T of the `lit` pixels, and the median T of the bright ground at their elevations, which dark ones take.

    Cirrus also fills the weaker band, so the two are found in turns. Ground in very dry air and a high cloud
    look alike. The search starts from the driest air that is likely at the pixel's elevation, and so ends at
    the cloud in lowlands and at the ground on high plateaus.
    """
    if _weak_band(bands) == "vapour":
        weak, continuum = bands["vapour"], 0.6 * bands["below_vapour"] + 0.4 * bands["above_vapour"]
    else:
        weak, continuum = bands["vapour_940"], bands["nir"]

    def estimate(at: np.ndarray | slice, turns: int) -> tuple[np.ndarray, np.ndarray]:
        own, beside, around, band = (layer.ravel()[at] for layer in (signal, window, continuum, weak))
        found = absorption.for_column(DRIEST_VAPOUR * usual.ravel()[at])
        for _ in range(turns):
            above = CIRRUS_SLOPE * _without_ground(own, beside, UNDERESTIMATE * found)
            found = absorption.for_weak(ratio(band - above, around - above))
        return found, (around - above > BRIGHT) & np.isfinite(band)

    found, bright = estimate(lit.ravel(), 3)
    some = slice(None, None, signal.size // 50_000 | 1)
    known, witness = estimate(some, 3)
    if not witness.any():
        return np.where(bright, found, 0), np.zeros_like(found)
    level = np.rint(np.nan_to_num(elevation.ravel()[some][witness]) / LEVEL)
    levels = np.unique(level)
    medians = [np.median(known[witness][level == one]) for one in levels]
    typical = np.interp(np.nan_to_num(elevation[lit]), levels * LEVEL, medians)
    return np.where(bright, found, typical), typical


def _factor(
    left: np.ndarray, ground: np.ndarray, transmittance: np.ndarray, clear: np.ndarray, largest: float
) -> tuple[float, float]:
    """The factor a and its sigma: how what is `left` follows the `ground` in blocks, where cirrus is even.

    It is 0 unless it lies within its limits and three sigma above zero; from two sigma it fades in.
    """
    images = ground, left, ground * ground, ground * left, left * left, transmittance
    for side in BLOCKS:
        means = np.array([cells.cell_means(image, side, clear) for image in images], "f8")
        x, y, xx, xy, yy, passed = means[:, cells.cell_sums(left, side, clear)[1] >= side**2 / 2]
        xx, xy, yy = np.maximum(xx - x * x, 1e-9), xy - x * y, yy - y * y
        if len(textured := np.flatnonzero(xx > 0.003**2)) >= 2 * FEWEST_BLOCKS:
            break
    else:
        return 0.0, np.inf
    slopes = xy / xx / (passed + STRAY)
    # Cirrus of another slope than the typical one enters both images, and biases a block by up to this.
    bias = 0.5 * np.maximum(yy - xy**2 / xx, 0) / xx / (passed + STRAY)
    best = textured[np.argsort(bias[textured], kind="stable")[: len(textured) // 2]]
    factor = float(np.median(slopes[best]))
    scatter = 1.86 * np.median(np.abs(slopes[best] - factor)) / np.sqrt(len(best))  # a median's sigma
    sigma = float(np.hypot(scatter, np.median(bias[best]))) + 1e-6
    if factor > largest:
        return 0.0, np.inf
    return max(factor, 0.0) * float(np.clip(factor / sigma - 2, 0, 1)), sigma
