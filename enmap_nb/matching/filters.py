"""Filters that make images of different sensors alike. NaN marks a gap and never spreads."""

import cv2
import numpy as np
from scipy import ndimage

# Brightness is removed over this many smoothing lengths, and contrast is levelled over this many.
BACKGROUND_SCALE = 3.0
CONTRAST_SCALE = 6.0


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian mean of the valid pixels (normalised convolution); `sigma` in pixels.

    Knutsson and Westin (1993), CVPR, doi:10.1109/CVPR.1993.341081.
    """
    valid = np.isfinite(image)
    total = gaussian(np.where(valid, image, 0), sigma)
    weight = gaussian(valid, sigma)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=valid)


def gaussian(image: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian blur of an image without gaps; beyond its edges it is zero."""
    return cv2.GaussianBlur(
        image.astype(np.float32, copy=False), (0, 0), sigma, borderType=cv2.BORDER_CONSTANT
    )


def halve(image: np.ndarray) -> np.ndarray:
    """The next level of a pyramid: means of the valid pixels in 2 × 2 blocks of the last two axes."""
    rows, columns = (size // 2 * 2 for size in image.shape[-2:])
    valid = np.isfinite(image)

    def block_sum(values: np.ndarray) -> np.ndarray:
        pairs = values[..., 0:rows:2, :columns] + values[..., 1:rows:2, :columns]
        return pairs[..., 0::2] + pairs[..., 1::2]

    total = block_sum(np.where(valid, image, 0).astype(np.float32))
    count = block_sum(valid.astype(np.float32))
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count >= 2)


def band_pass(image: np.ndarray, smoothing: float) -> np.ndarray:
    """Difference of Gaussians: drops noise finer than `smoothing` [pixel], and haze and illumination."""
    return blur(image, smoothing) - blur(image, BACKGROUND_SCALE * smoothing)


def texture(image: np.ndarray, smoothing: float) -> np.ndarray:
    """Band-passed image with about unit contrast everywhere (after Wallis 1976).

    A cloud's edge or a bright roof then counts no more than the fields around it.
    Areas of one value, such as saturated clouds and undeclared fill, become gaps.

    `smoothing` is the sigma of the finest detail that is kept [pixel]; the result has no unit.

    Wallis (1976), An approach to the space variant restoration and enhancement of images.
    """
    image = np.asarray(image, dtype=np.float32)
    filled = zero_gaps(image)
    box = np.ones((5, 5), np.uint8)
    constant = (cv2.dilate(filled, box) == cv2.erode(filled, box)) & np.isfinite(image)
    image = np.where(cv2.dilate(constant.astype(np.uint8), box) > 0, np.nan, image)

    detail = band_pass(image, smoothing)
    power = blur(detail**2, CONTRAST_SCALE * smoothing)
    sample = power[::3, ::3][power[::3, ::3] > 0]
    if sample.size == 0:
        return np.full_like(detail, np.nan)
    # The floor keeps the noise of featureless areas from being raised to the level of real texture.
    return detail / np.sqrt(power + 0.1 * np.median(sample))


def zero_gaps(image: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(image), image, 0)


def without_gaps(image: np.ndarray) -> np.ndarray:
    """With each gap replaced by the nearest value, so that a spline can pass through."""
    gaps = ~np.isfinite(image)
    if gaps.all() or not gaps.any():
        return image
    return image[tuple(ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))]


def widen(mask: np.ndarray, pixels: int) -> np.ndarray:
    """Grow a boolean mask by `pixels` on every side."""
    return cv2.dilate(mask.astype(np.uint8), np.ones((2 * pixels + 1,) * 2, np.uint8)) > 0


def shifted(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Undo a displacement by whole pixels (rows, columns) of the last two axes; NaN moves in."""
    result = np.full_like(image, np.nan)
    source, target = [], []
    for size, step in zip(image.shape[-2:], shift):
        source.append(slice(max(step, 0), max(size + min(step, 0), 0)))
        target.append(slice(max(-step, 0), max(size - max(step, 0), 0)))
    result[..., target[0], target[1]] = image[..., source[0], source[1]]
    return result
