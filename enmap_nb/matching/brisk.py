"""Many matches between two long images of like geometry, by BRISK (Leutenegger et al. 2011).

The settings are those of Schwind, Schneider and Müller (2014).
"""

from itertools import pairwise

import cv2
import numpy as np

from enmap_nb.matching import correlation, filters
from enmap_nb.matching.features import RATIO, to_bytes
from enmap_nb.matching.matches import Matches

THRESHOLD = 2
OCTAVES = 4
MOST_POINTS = 400_000

STRIP = 1000  # rows that are worked on at a time
RIM = 128  # rows beyond them, which descriptors reach into
SEARCH = 256  # the largest displacement of a strip [pixel]
CELL = 64  # a point's partner is sought within this distance of where its strip's displacement puts it


def match(reference: np.ndarray, moving: np.ndarray) -> Matches:
    """Pairs of the strongest points that pass the ratio test among their neighbours. Some are false.

    The images have one shape, and NaN for gaps.

    Positions are (row, column) [pixel]. Assumes one scale and orientation, and a displacement under `SEARCH`
    pixels that changes by less than `CELL` within a strip.

    Leutenegger, Chli and Siegwart (2011), ICCV, doi:10.1109/ICCV.2011.6126542.
    Schwind, Schneider and Müller (2014), ISPRS Archives XL-1, doi:10.5194/isprsarchives-XL-1-371-2014.
    """
    edges = np.linspace(0, len(reference), max(round(len(reference) / STRIP), 1) + 1).astype(int)
    detector = cv2.xfeatures2d.BRISK_create(THRESHOLD, OCTAVES)
    (first, first_keys), (second, second_keys) = (
        _describe(detector, image, edges) for image in (reference, moving)
    )
    matcher = cv2.BFMatcher(cv2.NORM_HAMMING)
    pairs, nothing = [], np.empty(0, int)
    for top, bottom in pairwise(edges):
        shift = _displacement(reference[top:bottom], moving[top:bottom])
        queries = np.flatnonzero((first[:, 0] >= top) & (first[:, 0] < bottom))
        candidates = _by_cell(second - shift)
        for (row, column), members in _by_cell(first[queries]).items():
            around = [candidates.get((row + i, column + j), nothing) for i in (-1, 0, 1) for j in (-1, 0, 1)]
            near, own = np.concatenate(around), queries[members]
            if len(near) > 1:
                found = matcher.knnMatch(first_keys[own], second_keys[near], k=2)
                pairs += [
                    (own[a.queryIdx], near[a.trainIdx]) for a, b in found if a.distance < RATIO * b.distance
                ]
    left, right = np.array(pairs, dtype=int).reshape(-1, 2).T
    return Matches(first[left], second[right], np.ones(len(left)), np.full(len(left), np.nan))


def _describe(
    detector: "cv2.Feature2D", image: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Positions (row, column) and descriptors. Each strip has its share of the points."""
    positions, descriptors = [np.empty((0, 2))], [np.empty((0, 64), np.uint8)]
    for top, bottom in pairwise(edges):
        start = max(top - RIM, 0)
        part = image[start : bottom + RIM]
        usable = ~filters.widen(np.isnan(part), 12)
        usable[: top - start] = usable[bottom - start :] = False
        pixels = to_bytes(part)
        found = sorted(detector.detect(pixels, usable.astype(np.uint8)), key=lambda point: -point.response)
        kept, keys = detector.compute(pixels, found[: MOST_POINTS * (bottom - top) // len(image)])
        if kept:
            positions.append(cv2.KeyPoint_convert(kept)[:, ::-1].astype(float) + np.array([start, 0]))
            descriptors.append(keys)
    return np.concatenate(positions), np.concatenate(descriptors)


def _displacement(reference: np.ndarray, moving: np.ndarray) -> np.ndarray:
    small = [filters.texture(filters.halve(filters.halve(image)), 1.5) for image in (reference, moving)]
    return 4 * correlation.overall_shift(small[0], small[1], SEARCH // 4)[0]


def _by_cell(positions: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """The indices of the positions in each square cell."""
    cells = np.floor(positions / CELL).astype(int)
    order = np.lexsort(cells.T)
    groups = np.split(order, np.flatnonzero(np.diff(cells[order], axis=0).any(axis=1)) + 1)
    return {tuple(cells[group[0]].tolist()): group for group in groups if len(group)}
