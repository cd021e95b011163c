"""Registration of two bands or detectors to thousandths of a pixel. docs/registration.md gives the method."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, optimize

from enmap_nb.errors import ParameterError, ProcessingError
from enmap_nb.matching import filters
from enmap_nb.validation.distortion import models
from enmap_nb.validation.distortion.models import Model
from enmap_nb.validation.distortion.pixels import DERIVATIVE, cell_shifts, undistorted
from enmap_nb.validation.distortion.points import WINDOW, Shifts, plane_fit, tie_points

MIN_POINTS = 3
CELLS = 3000
SMOOTHING = 0.7  # pixel
SETTLED = 0.002  # pixel; the next round would change the field by a fraction of this
SCALE_RANGE = (0.5, 2.0)
SCALE_PIXELS = 40_000
CHECK_BLOCKS = 4  # along each side


def measure_distortion(
    reference: ArrayLike, moving: ArrayLike, *, model: Model = "spline"
) -> tuple[np.ndarray, np.ndarray]:
    """How far the content of `moving` is displaced from `reference` at each pixel: (dy, dx) in pixels.

    What `reference` shows at (row, column), `moving` shows at (row + dy, column + dx). The images are 2-D, of
    one shape, with NaN or a mask for gaps. They may be up to 40 pixels apart as a whole, and 8 more locally.

    model : `polynomial` is the published method; `spline` refines its tie points with all pixels
    """
    if model not in ("spline", "polynomial"):
        raise ParameterError(f"There is no model {model!r}. Choose spline or polynomial.")
    first, second = _as_images(reference, moving)
    points = tie_points(first, second)
    if len(points) < MIN_POINTS:
        raise ProcessingError(
            "The two images share too little texture to be registered. Give bands of one scene."
        )
    field = _fitted(points, first.shape, "polynomial")
    dy, dx = _rescaled(first, second, field) if model == "polynomial" else _refined(first, second, field)
    return dy, dx


def find_tie_points(reference: ArrayLike, moving: ArrayLike) -> Shifts:
    """The tie points from which `measure_distortion` starts."""
    return tie_points(*_as_images(reference, moving))


def _as_images(reference: ArrayLike, moving: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    images: list[np.ma.MaskedArray] = [
        np.ma.masked_invalid(np.ma.asarray(image, dtype=float)) for image in (reference, moving)
    ]
    shapes = [image.shape for image in images]
    if shapes[0] != shapes[1] or len(shapes[0]) != 2 or min(shapes[0]) < WINDOW + 8:
        raise ParameterError(
            f"Images of shapes {shapes[0]} and {shapes[1]} cannot be registered. "
            f"Give two 2-D arrays of one shape, at least {WINDOW + 8} pixels a side."
        )
    # Scaled to unit contrast, any unit keeps its precision in 32 bits.
    first, second = (
        ((image - image.mean()) / (image.std() or 1)).filled(np.nan).astype(np.float32) for image in images
    )
    return first, second


def _fitted(shifts: Shifts, shape: tuple[int, ...], model: Model) -> np.ndarray:
    axes = zip(shifts.shift, shifts.weight)
    return np.array([models.fit(shifts.position, *axis, shape, model) for axis in axes])


def _refined(reference: np.ndarray, moving: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Undo the field, measure what is left in every cell, and fit splines to the sum."""
    size = max(round(np.sqrt(reference.size / CELLS)), 8)
    for _ in range(5):
        left = cell_shifts(
            reference, undistorted(moving, *field), (size, size), SMOOTHING, field, colour=True
        )
        if len(left) < MIN_POINTS:
            break
        undone = np.array([ndimage.map_coordinates(axis, left.position, order=1) for axis in field])
        before, field = (
            field,
            _fitted(Shifts(left.position, undone + left.shift, left.weight), reference.shape, "spline"),
        )
        if np.abs(field - before).mean() < SETTLED:
            break
    return field


def _rescaled(reference: np.ndarray, moving: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Scale each axis of the field, by bisection, until no shift of its pattern is left in the whole image.

    Windows average the shift over their area and taper it, so tie points understate it.
    """
    first, second = (np.nan_to_num(filters.band_pass(image, 1.0)) for image in (reference, moving))
    spline = ndimage.spline_filter(second)
    usable = ~filters.widen(np.isnan(reference + undistorted(moving, *field)), 4)
    usable[:4] = usable[-4:] = usable[:, :4] = usable[:, -4:] = False
    pixels = np.argwhere(usable)[:: usable.sum() // SCALE_PIXELS + 1].T
    whole = np.rint(np.median(field, axis=(1, 2)))[:, None, None]
    pattern = field - whole
    for axis in (0, 1):
        slope = ndimage.correlate1d(first, DERIVATIVE, axis)[*pixels]

        def shift_left(scale: float, axis: int = axis, slope: np.ndarray = slope) -> float:
            trial = pattern[:, *pixels] * np.where(np.arange(2) == axis, scale, 1)[:, None]
            seen = ndimage.map_coordinates(spline, pixels + whole[..., 0] + trial, prefilter=False)
            gain = (seen @ first[*pixels]) / (seen @ seen)
            return float((gain * seen - first[*pixels]) @ (slope * pattern[axis][*pixels]))

        if shift_left(SCALE_RANGE[0]) * shift_left(SCALE_RANGE[1]) < 0:
            pattern[axis] *= optimize.bisect(shift_left, *SCALE_RANGE, xtol=1e-3)
    return whole + pattern


def shift_left_over(reference: ArrayLike, moving: ArrayLike, dy: ArrayLike, dx: ArrayLike) -> np.ndarray:
    """The check without tie points: undo (dy, dx), and correlate the phase of whole blocks.

    Returns the rows and columns of shift that remain [pixel], (2, block, block); NaN where a block is empty.
    """
    first, second = _as_images(reference, moving)
    second = undistorted(second, *np.broadcast_arrays(dy, dx, first)[:2])
    gaps = filters.widen(np.isnan(first + second), 2)
    count = int(np.clip(min(first.shape) // WINDOW, 1, CHECK_BLOCKS))
    rows, columns = (size // count for size in first.shape)

    def blocks(image: np.ndarray) -> np.ndarray:
        parts = image[: rows * count, : columns * count].reshape(count, rows, count, columns)
        return parts.swapaxes(1, 2).reshape(-1, rows, columns)

    details = (
        np.nan_to_num(filters.band_pass(np.where(gaps, np.nan, image), 0.7)) for image in (first, second)
    )
    shift = plane_fit(*map(blocks, details))[0]
    return np.where(blocks(gaps).mean(axis=(1, 2)) < 0.7, shift, np.nan).reshape(2, count, count)
