"""Hierarchical intensity-based matching (Lehner and Gill 1992)."""

from functools import partial

import numpy as np

from enmap_nb import threads
from enmap_nb.matching import consensus, correlation, filters, foerstner, least_squares
from enmap_nb.matching.matches import Matches

LOCAL_SEARCH = 5  # pixels of each level
MAX_LEVELS = 2
SMALLEST_LEVEL = 96  # pixels along the shorter side
GUIDING_POINTS = 200
MIN_CORRELATION = 0.3
BACK_MATCH_TOLERANCE = 0.3  # pixel
NEIGHBOUR_TOLERANCE = 1.0  # pixel


def match(
    reference: np.ndarray,
    moving: np.ndarray,
    *,
    search: int = 4,
    points: int = 900,
    window: int = 31,
    smoothing: float = 0.7,
) -> Matches:
    """Tie points between two images on one grid; none if the images do not show the same ground.

    The coarsest level of a pyramid gives the overall shift. Each level then predicts the shifts of the next
    level's Förstner points, which are found by normalised correlation, refined by least squares, matched
    back and compared with their neighbours. Brightness, contrast and its sign may differ between the images.

    reference, moving : 2-D arrays of one shape, NaN where they must not be used
    search : the largest shift along each axis [pixel]
    points : about how many windows to try          window : their odd width [pixel]
    smoothing : standard deviation of the blur [pixel]; raise it if one image is coarser than the grid

    Assumes that the shift changes little from one tie point to the next.

    Lehner and Gill (1992), Semi-automatic derivation of digital elevation models from stereoscopic 3-line
    scanner data, ISPRS Archives 29(B4).
    """
    if reference.shape != moving.shape:
        raise ValueError(f"images of shapes {reference.shape} and {moving.shape} are not on one grid")
    if min(reference.shape) < window // 2:
        return Matches.none()
    levels = [(reference, moving)]
    for _ in range(level_count(reference.shape, search)):
        levels.append((filters.halve(levels[-1][0]), filters.halve(levels[-1][1])))

    guide = Matches.none()
    for level in reversed(range(len(levels))):
        scale = 2**level
        first, second = threads.each(
            partial(filters.texture, smoothing=max(smoothing / scale, 0.7)), levels[level]
        )
        if not len(guide):
            shift, _ = correlation.overall_shift(first, second, -(-search // scale))
            guide = Matches(np.zeros((1, 2)), shift[None].astype(float), np.ones(1), np.ones(1))
        if level == 0:
            break
        found = _match_level(first, second, guide, GUIDING_POINTS, window // 3 * 2 + 1)
        guide = (found if len(found) else guide).enlarged(2)
    return _match_level(first, second, guide, points, window)


def level_count(shape: tuple[int, ...], search: int) -> int:
    """How often to halve: until the search is a local one, or the image too small."""
    wanted = np.ceil(np.log2(max(search, 1) / LOCAL_SEARCH))
    possible = np.floor(np.log2(min(shape) / SMALLEST_LEVEL))
    return int(np.clip(min(wanted, possible), 0, MAX_LEVELS))


def _match_level(
    reference: np.ndarray, moving: np.ndarray, guide: Matches, count: int, window: int
) -> Matches:
    shift = np.rint(np.median(guide.shift, axis=0)).astype(int)
    usable = np.isfinite(reference) & np.isfinite(filters.shifted(moving, shift))
    spacing = max(int(np.sqrt(usable.sum() / count)), window * 2 // 3)
    points = foerstner.interest_points(reference, usable, window, spacing)
    if len(points) == 0:
        return Matches.none()

    guesses = points + consensus.local_shift(guide, points)
    peaks = correlation.best_positions(reference, moving, points, guesses, window, LOCAL_SEARCH)
    forward = least_squares.refine(reference, moving, points, peaks, window)
    forward = forward[np.abs(forward.correlation) > MIN_CORRELATION]

    expected = forward.reference + np.rint(forward.moving) - forward.moving
    peaks = correlation.best_positions(moving, reference, forward.moving, expected, window, LOCAL_SEARCH)
    back = least_squares.refine(moving, reference, np.rint(forward.moving), peaks, window)
    # The mean of both directions is free of the bias that interpolating only one image leaves.
    closure = forward.shift + back.shift
    both = Matches(forward.reference, forward.moving - closure / 2, forward.sigma, forward.correlation)
    closed = both[np.linalg.norm(closure, axis=1) < BACK_MATCH_TOLERANCE]
    return consensus.agreeing(closed, len(points), LOCAL_SEARCH, NEIGHBOUR_TOLERANCE)
