"""Matching by SIFT descriptors, which needs no first guess (Lowe 2004)."""

import cv2
import numpy as np

from enmap_nb.matching import filters, pyramid
from enmap_nb.matching.matches import Matches

RATIO = 0.7
MIN_INLIERS = 8


def sift(reference: np.ndarray, moving: np.ndarray, *, points: int = 4000) -> Matches:
    """Pairs of the strongest SIFT points that pass Lowe's ratio test. Some are false.

    Positions are (row, column) [pixel]; NaN marks gaps. The images may differ in scale and rotation, but not
    in the sign of their contrast.

    Lowe (2004), Int. J. Computer Vision 60(2), doi:10.1023/B:VISI.0000029664.99615.94.
    """
    detector = cv2.SIFT_create(nfeatures=points, contrastThreshold=0.02, enable_precise_upscale=True)
    (first, first_keys), (second, second_keys) = (_describe(detector, image) for image in (reference, moving))
    if min(len(first), len(second)) < 2:
        return Matches.none()
    pairs = cv2.BFMatcher(cv2.NORM_L2).knnMatch(second_keys, first_keys, k=2)
    kept = np.array(
        [(a.trainIdx, a.queryIdx) for a, b in pairs if a.distance < RATIO * b.distance], dtype=int
    )
    kept = kept.reshape(-1, 2)
    return Matches(first[kept[:, 0]], second[kept[:, 1]], np.ones(len(kept)), np.full(len(kept), np.nan))


def _describe(detector: "cv2.Feature2D", image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    usable = ~filters.widen(~np.isfinite(image), 3)
    keypoints, descriptors = detector.detectAndCompute(to_bytes(image), usable.astype(np.uint8))
    return np.array([point.pt[::-1] for point in keypoints]).reshape(-1, 2), descriptors


def to_bytes(image: np.ndarray) -> np.ndarray:
    """Stretch an image to the 8 bits that the detectors take; gaps become middle grey."""
    sample = image[::3, ::3][np.isfinite(image[::3, ::3])]
    low, high = np.percentile(sample, [0.5, 99.5]) if sample.size else (0.0, 0.0)
    scaled = (image - np.float32(low)) * np.float32(255 / ((high - low) or 1))
    return np.rint(np.clip(np.nan_to_num(scaled, nan=128), 0, 255)).astype(np.uint8)


def match(reference: np.ndarray, moving: np.ndarray, *, points: int = 900, smoothing: float = 0.7) -> Matches:
    """Tie points between images that are turned, scaled or far apart; none if they show different ground.

    SIFT and RANSAC give an affine map. The moving image is warped by it and matched by `pyramid.match`,
    so the result is as precise, and as well tested against chance, as that function's.

    Assumes that one affine map fits the whole image to a few pixels. `smoothing` is in pixels.

    Fischler and Bolles (1981), Communications of the ACM 24(6), doi:10.1145/358669.358692.
    """
    small = [reference, moving]
    factor = 1
    while small[0].size > 700**2:
        small, factor = [filters.halve(image) for image in small], factor * 2
    pairs = sift(*(filters.texture(image, 1.5) for image in small)).enlarged(factor)
    if len(pairs) < MIN_INLIERS:
        return Matches.none()
    affine, inliers = cv2.estimateAffine2D(pairs.reference, pairs.moving, ransacReprojThreshold=2.0 * factor)
    if affine is None or inliers.sum() < MIN_INLIERS:
        return Matches.none()

    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    in_xy_order = affine[::-1][:, [1, 0, 2]]
    warped = cv2.warpAffine(
        moving.astype(np.float32), in_xy_order, reference.shape[::-1], flags=flags, borderValue=np.nan
    )
    found = pyramid.match(reference, warped, search=4 * factor, points=points, smoothing=smoothing)
    return Matches(
        found.reference, found.moving @ affine[:, :2].T + affine[:, 2], found.sigma, found.correlation
    )
