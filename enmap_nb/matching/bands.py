"""The mix of an image's bands that looks most like a reference of unknown or different colour."""

import numpy as np

from enmap_nb import threads
from enmap_nb.matching import correlation, filters, pyramid

# Damping keeps the weights from growing large and opposite, which would magnify noise and keystone.
DAMPING = 0.01
SMOOTHING = 0.7


def best_mix(reference: np.ndarray, bands: np.ndarray, search: int) -> np.ndarray:
    """The weighted sum of `bands` (band, row, column) whose texture fits that of `reference` best.

    The band that correlates best gives the overall shift, within `search` pixels. At that shift the
    reference's detail is regressed on the bands', at reduced resolution and with even local contrast.
    """
    small = bands
    for _ in range(max(pyramid.level_count(reference.shape, search), 1)):
        reference, small, search = filters.halve(reference), filters.halve(small), -(-search // 2)
    if len(bands) == 1 or min(reference.shape) < 8:
        return bands.mean(axis=0)
    target = filters.texture(reference, SMOOTHING)
    trials = threads.each(
        lambda band: correlation.overall_shift(target, filters.texture(band, SMOOTHING), search), small
    )
    shift, _ = max(trials, key=lambda trial: abs(trial[1]))

    details = filters.shifted(np.stack([filters.band_pass(band, SMOOTHING) for band in small]), shift)
    usable = np.isfinite(target) & np.isfinite(details).all(axis=0)
    if usable.sum() < 100:
        return bands.mean(axis=0)
    spread = details[:, usable].std(axis=1)
    spread[spread == 0] = 1  # an empty band gets no weight
    details /= spread[:, None, None]
    contrast = np.sqrt(filters.blur((details**2).mean(axis=0), filters.CONTRAST_SCALE * SMOOTHING) + 0.01)
    columns = (details / contrast)[:, usable].astype(float)
    normal = columns @ columns.T
    weights = np.linalg.solve(normal + DAMPING * np.diag(normal.diagonal() + 1), columns @ target[usable])
    return np.einsum("b,brc->rc", (weights / spread).astype(np.float32), bands)
