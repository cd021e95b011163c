"""The simulated air: fields of aerosol and water vapour, and a deck of fair-weather clouds."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from enmap_nb.simulate.patterns import Noise, Plane

SCALE_HEIGHT = 2000.0  # of aerosol and vapour [m]


@dataclass(frozen=True)
class Weather:
    """Aerosol thickness at 550 nm and water vapour [cm] above the scene's mean ground; ozone [DU].

    Unless `uniform`, both columns thin out with elevation and vary by some per cent over tens of kilometres.
    `cloud_cover` is the fraction of a large area that lies under cloud. Wind [m/s] roughens the lake.
    """

    aot550: float = 0.15
    water_vapour: float = 1.8
    aerosol: str = "rural"
    ozone: float = 330.0
    cloud_cover: float = 0.0
    uniform: bool = False
    wind_speed: float = 4.0


class AtmosphereField:
    """One seeded instance of a `Weather` above ground whose mean and highest elevation [m] are given."""

    def __init__(self, weather: Weather, plane: Plane, mean: float, highest: float, seed: int) -> None:
        self.weather = weather
        self.cloud_elevation = max(mean + 1500, highest + 300)
        self._plane, self._mean = plane, mean
        random = np.random.default_rng([seed, 3])
        self._aerosol, self._vapour = Noise(random, 20_000, 60_000), Noise(random, 4000, 20_000)
        self._cells, self._billows = Noise(random, 2500, 2500), Noise(random, 200, 900)

    def columns(
        self, longitude: np.ndarray, latitude: np.ndarray, elevation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Aerosol thickness and water vapour [cm] above the given points of the ground."""
        weather = self.weather
        if weather.uniform:
            return np.full(elevation.shape, weather.aot550), np.full(elevation.shape, weather.water_vapour)
        position = self._plane.metres(longitude, latitude)
        thinning = (self._mean - elevation) / SCALE_HEIGHT
        return (
            weather.aot550 * np.exp(thinning + 0.08 * self._aerosol(*position)),
            weather.water_vapour * np.exp(thinning + 0.03 * self._vapour(*position)),
        )

    def thickest_aerosol(self, lowest: float) -> float:
        """A bound on the aerosol thickness above ground that lies no lower than `lowest` [m]."""
        spread = 1 if self.weather.uniform else np.exp((self._mean - lowest) / SCALE_HEIGHT + 0.35)
        return float(self.weather.aot550 * spread)

    def above_clouds(self) -> tuple[float, float]:
        """Aerosol thickness and water vapour [cm] above the deck."""
        thinning = np.exp((self._mean - self.cloud_elevation) / SCALE_HEIGHT)
        return self.weather.aot550 * thinning, self.weather.water_vapour * thinning

    def clouds(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Opacity (0–1) and relative brightness of the deck at points on it."""
        if not self.weather.cloud_cover:
            return np.zeros(longitude.shape, np.float32), np.ones(longitude.shape, np.float32)
        position = self._plane.metres(longitude, latitude)
        billows = self._billows(*position)
        depth = 0.97 * self._cells(*position) + 0.24 * billows + special.ndtri(self.weather.cloud_cover)
        ramp = np.clip(0.5 + depth / 0.4, 0, 1)
        return ramp**2 * (3 - 2 * ramp), 0.75 + 0.25 * np.tanh(depth) + 0.06 * billows
