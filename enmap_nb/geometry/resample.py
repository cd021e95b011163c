"""Resampling from sensor geometry to a map: one plan, made of triangles, applied to any number of bands.

The net of triangles between pixel centres is mapped through the geolayer (Palubinskas et al. 2017), which
gives every map pixel its place in the image and leaves no holes. Cubic convolution is that of Keys (1981,
doi:10.1109/TASSP.1981.1163711).
"""

from typing import Literal

import numba
import numpy as np

from enmap_nb.geometry.displacement import SCALE, TERMS

Method = Literal["nearest", "bilinear", "cubic"]
kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


class Plan:
    """For each pixel of the target, the line and column of the image to take it from; NaN for none."""

    def __init__(self, line: np.ndarray, column: np.ndarray) -> None:
        self.line, self.column = (np.ascontiguousarray(part, np.float32) for part in (line, column))
        self.covered = np.isfinite(self.line) & np.isfinite(self.column)
        stop = self.covered.shape[1] - self.covered[:, ::-1].argmax(axis=1)
        self._spans = np.stack([self.covered.argmax(axis=1), stop * self.covered.any(axis=1)], axis=1)

    @classmethod
    def from_geolayer(
        cls, row: np.ndarray, column: np.ndarray, shape: tuple[int, int], first: tuple[int, int] = (0, 0)
    ) -> "Plan":
        """From where each image pixel lies in a target of `shape`; `first` is the geolayer's first pixel."""
        source = np.full((2, *shape), np.nan, np.float32)
        row, column = (np.ascontiguousarray(part, float) for part in (row, column))
        _rasterise(row, column, float(first[0]), float(first[1]), source)
        return cls(*source)

    def where(self, keep: np.ndarray) -> "Plan":
        """Without the target pixels at which `keep` is false."""
        return Plan(np.where(keep, self.line, np.nan), np.where(keep, self.column, np.nan))

    def apply(
        self, bands: np.ndarray, method: Method, keystone: np.ndarray | None = None, fill: float = np.nan
    ) -> np.ndarray:
        """Resample (band, line, column). Integers are taken from the nearest pixel.

        A NaN neither grows nor reaches another band: a target pixel is empty only if its nearest pixel is.
        `keystone`, (band, 2, 6), displaces each band's positions (see `displacement`).
        """
        integer = bands.dtype.kind != "f"
        bands = np.ascontiguousarray(bands, None if integer else np.float32)
        if keystone is None:
            keystone = np.zeros((len(bands), 2, TERMS))
        keystone = np.ascontiguousarray(keystone, np.float32)
        result = np.empty((len(bands), *self.line.shape), bands.dtype)
        plan = self.line, self.column, self._spans
        for image, shift, target in zip(bands, keystone, result):
            if integer or method == "nearest" or min(image.shape) < 2:
                _nearest(image, *plan, shift, bands.dtype.type(fill), target)
            else:
                _interpolate(image, *plan, shift, method == "cubic", target)
        return result


@kernel
def _rasterise(row, column, first_line, first_column, source):  # type: ignore[no-untyped-def]
    slack = 1e-9  # a pixel centre on an edge belongs to both triangles, never to neither
    for i in range(row.shape[0] - 1):
        for j in range(row.shape[1] - 1):
            twist_y = row[i, j] + row[i + 1, j + 1] - row[i + 1, j] - row[i, j + 1]
            twist_x = column[i, j] + column[i + 1, j + 1] - column[i + 1, j] - column[i, j + 1]
            # Each triangle has a corner at its right angle, and legs of one line and one column.
            for corner in range(2):
                ci, cj, sign = i + corner, j + corner, 1 - 2 * corner
                y, x = row[ci, cj], column[ci, cj]
                line_y, line_x = row[ci + sign, cj] - y, column[ci + sign, cj] - x
                column_y, column_x = row[ci, cj + sign] - y, column[ci, cj + sign] - x
                inverse_area = 1 / (line_y * column_x - line_x * column_y)
                if not np.isfinite(inverse_area):
                    continue
                top = max(np.ceil(y + min(0.0, line_y, column_y) - slack), 0.0)
                bottom = min(np.floor(y + max(0.0, line_y, column_y) + slack), source.shape[1] - 1.0)
                left = max(np.ceil(x + min(0.0, line_x, column_x) - slack), 0.0)
                right = min(np.floor(x + max(0.0, line_x, column_x) + slack), source.shape[2] - 1.0)
                for r in range(int(top), int(bottom) + 1):
                    for c in range(int(left), int(right) + 1):
                        down = ((r - y) * column_x - (c - x) * column_y) * inverse_area
                        across = ((c - x) * line_y - (r - y) * line_x) * inverse_area
                        if min(down, across) >= -slack and down + across <= 1 + slack:
                            legs = line_y, line_x, column_y, column_x
                            down, across = _untwist(down, across, legs, twist_y, twist_x)
                            source[0, r, c] = first_line + ci + sign * down
                            source[1, r, c] = first_column + cj + sign * across


@kernel
def _untwist(down, across, legs, twist_y, twist_x):  # type: ignore[no-untyped-def]
    """From a place in a triangle to the one that bilinear interpolation of all four corners agrees with.

    They differ at cliffs, where four neighbouring pixels are far from a parallelogram on the map.
    """
    if not abs(twist_y) + abs(twist_x) > 0.004:
        return down, across
    line_y, line_x, column_y, column_x = legs
    u, v = down, across
    for _ in range(8):
        miss_y = (down - u) * line_y + (across - v) * column_y - u * v * twist_y
        miss_x = (down - u) * line_x + (across - v) * column_x - u * v * twist_x
        if abs(miss_y) + abs(miss_x) < 1e-4:
            return (u, v) if max(abs(u - 0.5), abs(v - 0.5)) < 0.501 else (down, across)
        u_y, u_x = line_y + v * twist_y, line_x + v * twist_x
        v_y, v_x = column_y + u * twist_y, column_x + u * twist_x
        area = u_y * v_x - u_x * v_y
        u, v = u + (miss_y * v_x - miss_x * v_y) / area, v + (miss_x * u_y - miss_y * u_x) / area
    return down, across


@kernel
def _locate(line, column, shift, shape, rounding, index, down, across):  # type: ignore[no-untyped-def]
    """For a run of target pixels, the image pixel above and left (or, rounding, the nearest) and the rest.

    The index is -1 outside the image. There are no branches, so the loop vectorises.
    """
    zero, one, scale = np.float32(0), np.float32(1), np.float32(1 / SCALE)
    lines, columns = np.float32(shape[0]), np.float32(shape[1])
    half, reach = (np.float32(0.5), one) if rounding else (zero, one + one)
    a0, a1, a2, a3, a4, a5 = shift[0]
    b0, b1, b2, b3, b4, b5 = shift[1]
    for k in range(len(line)):
        u, v = line[k] * scale, column[k] * scale
        y = line[k] + a0 + v * (a1 + v * (a2 + v * a3)) + u * (a4 + v * a5)
        x = column[k] + b0 + v * (b1 + v * (b2 + v * b3)) + u * (b4 + v * b5)
        inside = (y >= -one) & (y <= lines) & (x >= -one) & (x <= columns)
        y = min(y if y > zero else zero, lines - one)
        x = min(x if x > zero else zero, columns - one)
        top, left = min(np.floor(y + half), lines - reach), min(np.floor(x + half), columns - reach)
        index[k] = np.int32(top) * np.int32(shape[1]) + np.int32(left) if inside else -1
        down[k], across[k] = y - top, x - left


@kernel
def _nearest(image, line, column, spans, shift, fill, target):  # type: ignore[no-untyped-def]
    flat, width = image.reshape(-1), target.shape[1]
    index, down, across = np.empty(width, np.int32), np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(target.shape[0]):
        start, stop = spans[row]
        _locate(line[row, start:stop], column[row, start:stop], shift, image.shape, True, index, down, across)
        target[row] = fill
        run = target[row, start:stop]
        for k in range(len(run)):
            if index[k] >= 0:
                run[k] = flat[np.uint32(index[k])]


@kernel
def _interpolate(image, line, column, spans, shift, cubic, target):  # type: ignore[no-untyped-def]
    flat, width = image.reshape(-1), target.shape[1]
    below, right = np.uint64(image.shape[1]), np.uint64(1)  # unsigned indices need no test for wrapping
    index, down, across = np.empty(width, np.int32), np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(target.shape[0]):
        start, stop = spans[row]
        _locate(
            line[row, start:stop], column[row, start:stop], shift, image.shape, False, index, down, across
        )
        target[row] = np.nan
        run = target[row, start:stop]
        for k in range(len(run)):
            if index[k] >= 0:
                at = np.uint64(index[k])
                upper = flat[at] + across[k] * (flat[at + right] - flat[at])
                lower = flat[at + below] + across[k] * (flat[at + below + right] - flat[at + below])
                value = upper + down[k] * (lower - upper)
                run[k] = (
                    value
                    if value == value
                    else _beside_gap(flat, index[k], image.shape[1], down[k], across[k])
                )
        if cubic:
            _convolve(image, index, down, across, run)


@kernel
def _beside_gap(flat, at, width, down, across):  # type: ignore[no-untyped-def]
    """Bilinear interpolation between those of the four pixels that have data."""
    if np.isnan(flat[at + (down >= 0.5) * width + (across >= 0.5)]):
        return np.float32(np.nan)
    total = weights = 0.0
    for i in range(2):
        for j in range(2):
            value = flat[at + i * width + j]
            if not np.isnan(value):
                weight = (down if i else 1 - down) * (across if j else 1 - across)
                total += weight * value
                weights += weight
    return np.float32(total / weights)


@kernel
def _convolve(image, index, down, across, run):  # type: ignore[no-untyped-def]
    """Replace the bilinear values in `run`, except beside the image's edge or a gap."""
    flat, width = image.reshape(-1), image.shape[1]
    for k in range(len(run)):
        left = np.uint32(max(index[k], 0)) % np.uint32(width)
        if index[k] < width or index[k] + 2 * width >= len(flat) or left < 1 or left + 2 >= width:
            continue
        vertical, horizontal = _keys(down[k]), _keys(across[k])
        value = np.float32(0)
        for i in range(4):
            at = index[k] + (i - 1) * width - 1
            part = np.float32(0)
            for j in range(4):
                part += horizontal[j] * flat[np.uint64(at + j)]
            value += vertical[i] * part
        if value == value:
            run[k] = value


@kernel
def _keys(t):  # type: ignore[no-untyped-def]
    half, one = np.float32(0.5), np.float32(1)
    first, last = -half * t * (one - t) * (one - t), -half * t * t * (one - t)
    return first, one - t - first - first + last, t + first - last - last, last
