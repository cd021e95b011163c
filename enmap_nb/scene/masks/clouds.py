"""What a pixel's surroundings add to the spectral tests: roofs, cloud fringes, shadows and haze."""

import numpy as np
from scipy import ndimage

from enmap_nb.scene import cells
from enmap_nb.scene.masks import spectral_tests
from enmap_nb.scene.masks.spectral_tests import Bands

LARGEST_ROOF = 500.0  # m
FRINGE = 3  # pixels
CLOUD_HEIGHTS = (200.0, 10_000.0)  # m above the ground
HAZE_CELL = 300.0  # m


def without_roofs(cloud: np.ndarray, bands: Bands, land: np.ndarray, pixel: float) -> np.ndarray:
    """Drop small objects with as much water vapour above them as above the land: they are on the ground."""
    transmittance = spectral_tests.vapour_transmittance(bands)
    if transmittance is None or not cloud.any():
        return cloud
    depth, size = -np.log(transmittance), max(round(2 * LARGEST_ROOF / pixel), 2)
    ground = cells.cell_means(depth, size, land & ~cloud)
    ground = cells.to_pixels(cells.fill_gaps(ground), size, cloud.shape)
    labels, _ = ndimage.label(cloud)
    members = labels[cloud]
    area = np.bincount(members)
    relative_depth = np.bincount(members, np.nan_to_num(depth[cloud] / ground[cloud])) / np.maximum(area, 1)
    roof = (area * pixel**2 < LARGEST_ROOF**2) & (relative_depth > 0.87)  # as under a top 500 m up
    return cloud & ~roof[labels]


def with_fringes(cloud: np.ndarray, bands: Bands) -> np.ndarray:
    """Grow clouds into their thin edges, and into cores whose colour saturation has spoilt."""
    if not cloud.any():
        return cloud
    veiled = (bands["blue"] > 0.05) & (spectral_tests.haze_index(bands) > 0.02)
    cloud = ndimage.binary_dilation(cloud, iterations=FRINGE, mask=veiled)
    labels, count = ndimage.label(~cloud)
    has_dark_ground = np.bincount(labels[~(bands["blue"] > 0.2)], minlength=count + 1) > 0
    has_dark_ground[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = True
    return cloud | ~has_dark_ground[labels]


def shadows(cloud: np.ndarray, nir: np.ndarray, land: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Dark land where a cloud's outline falls, at the height that fits best.

    After Zhu and Woodcock (2012), doi:10.1016/j.rse.2011.10.028, on level ground and without a thermal band.

    drift : rows and columns from a cloud's image to its shadow, for each metre of height
    """
    cast = np.zeros_like(cloud)
    if not cloud.any() or not land.any():
        return cast
    lit = np.median(nir[land][::7])
    dark = land & (nir < 0.6 * lit)
    steps = int(np.clip(np.hypot(*drift) * np.ptp(CLOUD_HEIGHTS) / 2, 2, 200))
    offsets = np.rint(np.linspace(*CLOUD_HEIGHTS, steps)[:, None] * drift).astype(int)
    # One evidence map: 1 dark, 0 lit, and no vote from water, cloud or beyond the edge.
    votes = np.pad(np.where(land, dark, np.nan).astype("f4"), 1, constant_values=np.nan)
    labels, _ = ndimage.label(cloud)
    fitted, areas = [], []
    for rows, columns in ndimage.value_indices(labels, ignore_value=0).values():
        if len(rows) < 4:
            continue
        some = slice(None, None, -(-len(rows) // 200))
        seen = votes[
            np.clip(rows[some] + offsets[:, :1] + 1, 0, len(votes) - 1),
            np.clip(columns[some] + offsets[:, 1:] + 1, 0, votes.shape[1] - 1),
        ]
        score = np.nansum(seen, axis=1) / np.maximum(np.isfinite(seen).sum(axis=1), 0.4 * seen.shape[1])
        if score.max() > 0.25:
            fitted.append(np.argmax(score >= 0.95 * score.max()))
            areas.append(len(rows))
            down, right = offsets[fitted[-1]]
            rows, columns = rows + down, columns + right
            inside = (rows >= 0) & (rows < cloud.shape[0]) & (columns >= 0) & (columns < cloud.shape[1])
            cast[rows[inside], columns[inside]] = True
    core = dark & ndimage.maximum_filter(cast, 4 * FRINGE + 1)
    if core.any():
        usual = offsets[int(np.median(np.repeat(fitted, areas)))]
        deep = dark & (nir < min(1.5 * np.percentile(nir[core], 25), 0.4 * lit))
        core |= dark & ndimage.maximum_filter(
            _cast_from_outside(deep, np.isfinite(nir), usual), 2 * FRINGE + 1
        )
    return land & ndimage.maximum_filter(core, 3)


def _cast_from_outside(deep: np.ndarray, seen: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Patches of `deep` shade whose cloud, at the others' height, would lie beyond the picture."""
    deep = ndimage.minimum_filter(deep, 3)  # shores are as dark, but narrow
    patch = ndimage.label(deep)[0][deep]
    sources = np.array(np.nonzero(deep)) - 1.25 * offset[:, None]
    hidden = ~ndimage.map_coordinates(seen, sources, order=0, cval=False)
    deep[deep] = (np.bincount(patch, hidden) > 0.5 * np.bincount(patch))[patch]
    return deep


def haze(bands: Bands, land: np.ndarray, pixel: float) -> np.ndarray:
    """Where vegetation is bluer than in the tile's clear parts, as by 0.2 more in aerosol thickness."""
    size = max(round(HAZE_CELL / pixel), 1)
    # The short-wave infrared tells vegetation from towns through any haze.
    green = (bands["nir"] > 2.5 * bands["red"]) & ~(bands["nir"] <= 3 * bands.get("swir2", 0))
    index = cells.cell_means(spectral_tests.haze_index(bands), size, land & green)
    if np.isfinite(index).sum() < 25:
        return np.zeros_like(land)
    index = cells.smooth(index, np.ones_like(index), 1.5)
    excess = np.nan_to_num(index - np.nanpercentile(index, 20))
    return cells.to_pixels(excess, size, land.shape) > 0.012
