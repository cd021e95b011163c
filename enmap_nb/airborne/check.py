"""How well the cameras' orthoimages agree, by matches that had no part in the boresight."""

from dataclasses import dataclass

import numpy as np

from enmap_nb.airborne.mapping import natural_size, orthoimages
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.records import Finding

PLACES = 6
PLACE_SIZE = 500  # pixels
WINDOW = 17
MIN_MATCHES = 10
MIN_CORRELATION = 0.7
MEDIANS = 6.0  # a match this many times further from the typical shift than most is false


@dataclass(frozen=True, eq=False)
class Agreement:
    """across, along : how far SWIR lies right of and ahead of VNIR at each match [m]
    orthoimages : VNIR and SWIR on `grid`
    """

    across: np.ndarray
    along: np.ndarray
    orthoimages: tuple[np.ndarray, np.ndarray]
    grid: MapGrid
    pixel_size: float

    @property
    def rmse(self) -> tuple[float, float]:
        """Across and along the track [m]; NaN without matches."""
        if not len(self.across):
            return np.nan, np.nan
        return float(np.sqrt(np.mean(self.across**2))), float(np.sqrt(np.mean(self.along**2)))

    @property
    def findings(self) -> list[Finding]:
        if (count := len(self.across)) < MIN_MATCHES:
            text = f"The check found only {count} matches, too few to confirm the co-registration."
            return [Finding("coregistration_unchecked", "warning", text, {"matches": count})]
        if (error := float(np.hypot(*self.rmse))) > self.pixel_size:
            text = f"VNIR and SWIR still differ by {error:.1f} m. Check the DEM and the navigation's timing."
            return [Finding("cameras_misaligned", "warning", text, {"rmse_m": error})]
        return []

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    def summary(self) -> dict[str, float]:
        return {"across_rmse_m": self.rmse[0], "along_rmse_m": self.rmse[1], "matches": len(self.across)}


def agreement(
    vnir: AirborneSensor, swir: AirborneSensor, images: tuple[np.ndarray, np.ndarray], ground: Terrain
) -> Agreement:
    """SIFT matches between the orthoimages of two like bands, refined by least squares."""
    size = max(natural_size(sensor, ground) for sensor in (vnir, swir))
    grid, (first, second) = orthoimages([vnir, swir], images, ground)
    lines, pixels = swir.shape
    centres = np.array(
        grid.to_image(
            *swir.model.to_terrain(np.linspace(0, lines - 1, 2 * PLACES + 1), pixels / 2, ground)[:2]
        )
    )
    unused = np.isfinite(first)
    shifts = [np.empty((0, 2))]
    for centre in centres.T[1::2].astype(int):
        place = tuple(slice(max(index - PLACE_SIZE // 2, 0), index + PLACE_SIZE // 2) for index in centre)
        if unused[place].sum() > 0.3 * np.isfinite(first[place]).sum():
            shifts.append(_shifts(first[place], second[place], unused[place]))
            unused[place] = False
    shift = np.concatenate(shifts) @ [1, 1j]
    if len(shift):
        departure = np.abs(shift - np.median(shift.real) - 1j * np.median(shift.imag))
        shift = shift[departure < max(MEDIANS * np.median(departure), 1.0)]
    way = (centres[:, -1] - centres[:, 0]) @ [1, 1j]
    on_track = size * shift * abs(way) / way
    return Agreement(-on_track.imag, on_track.real, (first, second), grid, size)


def _shifts(first: np.ndarray, second: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    from enmap_nb.matching import features, filters, least_squares  # these load OpenCV

    pairs = features.sift(first, second, points=1500)
    pairs = pairs[np.unique(np.rint(pairs.reference), axis=0, return_index=True)[1]]
    pairs = pairs[wanted[tuple(np.rint(pairs.reference).astype(int).T)]]
    textures = [filters.texture(image, 0.8) for image in (first, second)]
    refined = least_squares.refine(textures[0], textures[1], pairs.reference, pairs.moving, WINDOW)
    return refined[refined.correlation > MIN_CORRELATION].shift
