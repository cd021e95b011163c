"""A DEM as the sun shows it: the reference when there is no image."""

import numpy as np


def shaded_relief(
    elevation: np.ndarray, spacing: tuple[float, float], sun_zenith: float, sun_azimuth: float
) -> np.ndarray:
    """Cosine of the sun's angle of incidence, zero on slopes that face away from it.

    elevation : [m]          spacing : distance between rows, and between columns [m]
    sun_zenith, sun_azimuth : [degree], the azimuth clockwise from the top of the image

    Assumes Lambertian ground of one albedo, without cast shadows or sky light.

    Horn (1981), Proceedings of the IEEE 69(1), doi:10.1109/PROC.1981.11918.
    """
    south, east = np.gradient(np.asarray(elevation, dtype=np.float32), *spacing)
    zenith, azimuth = np.radians([sun_zenith, sun_azimuth])
    towards_sun = east * np.sin(azimuth) - south * np.cos(azimuth)
    cosine = (np.cos(zenith) - np.sin(zenith) * towards_sun) / np.sqrt(1 + east**2 + south**2)
    return np.maximum(cosine, 0).astype(np.float32)
