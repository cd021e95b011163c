"""Points whose windows can be located precisely in both directions (Förstner and Gülch 1987)."""

import cv2
import numpy as np

MIN_ROUNDNESS = 0.4
MIN_VALID_SHARE = 0.6


def interest_points(image: np.ndarray, usable: np.ndarray, window: int, spacing: int) -> np.ndarray:
    """The best point of each cell of a grid, as integer (row, column).

    With N the sum of the gradients' outer products over a window, the weight det N / trace N is the
    inverse size of the match's error ellipse, and 4 det N / trace² N is its roundness: a straight edge
    has none. Points keep to the middle of their cells, so that neighbours are separate evidence.

    usable : where both images have data          window, spacing : [pixel]

    Assumes noise of one variance in all pixels.

    Förstner and Gülch (1987), A fast operator for detection and precise location of distinct points, corners
    and centres of circular features, ISPRS Intercommission Workshop, Interlaken.
    """
    usable = usable & np.isfinite(image)
    down, right = (np.where(usable, np.nan_to_num(slope), 0) for slope in np.gradient(image))

    def window_mean(values: np.ndarray) -> np.ndarray:
        return cv2.blur(values.astype(np.float32), (window, window), borderType=cv2.BORDER_CONSTANT)

    dd, rr, dr = window_mean(down * down), window_mean(right * right), window_mean(down * right)
    determinant, trace = dd * rr - dr**2, dd + rr + np.float32(1e-12)
    good = (4 * determinant > MIN_ROUNDNESS * trace**2) & (window_mean(usable) > MIN_VALID_SHARE) & usable
    return best_in_cells(np.where(good, determinant / trace, 0), spacing)


def best_in_cells(weight: np.ndarray, spacing: int) -> np.ndarray:
    """The (row, column) of the highest positive weight in the middle of each cell of a grid."""
    padded = np.pad(weight, [(0, -size % spacing) for size in weight.shape])
    rows, columns = (size // spacing for size in padded.shape)
    rim = spacing // 5
    inner = spacing - 2 * rim
    blocks = padded.reshape(rows, spacing, columns, spacing).transpose(0, 2, 1, 3)
    cells = blocks[:, :, rim : rim + inner, rim : rim + inner].reshape(rows, columns, -1)
    found = cells.max(axis=2) > 0
    within = np.column_stack(np.divmod(cells.argmax(axis=2)[found], inner))
    return np.argwhere(found) * spacing + rim + within
