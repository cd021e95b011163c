"""Interpolation of a band table at every pixel: the inner loop of L2A and of the simulator.

A node of the dense table holds six functions of four bands, which are blended as one vector.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

BANDS = 4
FUNCTIONS, REFLECTANCE, RADIANCE = range(3)
_NODE = 6 * BANDS
_LANES = 8
_CHUNK = 128  # pixels; their functions stay in the first-level cache


@dataclass(frozen=True)
class Pixels:
    """Where pixels lie in a table; made by `BandTable.locate`. It is indexed like an array of pixels."""

    places: np.ndarray  # (..., 4 + anchors): positions on the three axes, cos(sun zenith), anchor weights
    columns: np.ndarray | None  # (..., detector)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape[:-1]

    def __getitem__(self, index: Any) -> "Pixels":
        index = (*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))
        return Pixels(self.places[index], None if self.columns is None else self.columns[index])


class Lookup(NamedTuple):
    """Four bands of a table and the pixels to find in it, as `apply` takes them."""

    table: np.ndarray
    places: np.ndarray
    columns: np.ndarray
    smile: np.ndarray
    detector: np.ndarray


def packed(layers: np.ndarray) -> np.ndarray:
    """(layer, aot550, vapour, elevation, function, band) as `apply` reads it, aligned for vectors."""
    nodes = np.moveaxis(layers, 0, 3)
    memory = np.empty(nodes.size + _LANES, np.float32)
    table = memory[-memory.ctypes.data // 4 % _LANES :][: nodes.size].reshape(nodes.shape)
    table[...] = nodes
    return table.reshape(*nodes.shape[:4], _NODE)


@intrinsic
def _blend(
    _context: Any, out: Any, at: Any, table: Any, start: Any, corners: Any, weights: Any, scale: Any
) -> Any:
    """out[at:][:24] += tile(scale, 6) * sum(weights[k] * table[start + corners[k]:][:24]).

    Written in vector instructions, because numba does not vectorise so short a loop by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out, at, table, start, corners, weights, scale = values
        vector = ir.VectorType(ir.FloatType(), _LANES)

        def address(argument: int, array: Any, offset: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, array).data
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        def tile(numbers: list[Any]) -> Any:
            result = ir.Constant(vector, None)
            for lane, number in enumerate(numbers):
                result = builder.insert_element(result, number, ir.IntType(32)(lane))
            lanes = ir.Constant(
                ir.VectorType(ir.IntType(32), _LANES), [i % len(numbers) for i in range(_LANES)]
            )
            return builder.shuffle_vector(result, result, lanes)

        def add_product(total: Any, left: Any, right: Any) -> Any:
            return builder.fadd(total, builder.fmul(left, right, flags=["contract"]), flags=["contract"])

        factor = tile([builder.extract_value(scale, band) for band in range(BANDS)])
        for part in map(at.type, range(0, _NODE, _LANES)):
            total = ir.Constant(vector, None)
            for k in range(8):
                offset = builder.add(builder.add(start, part), builder.extract_value(corners, k))
                node = builder.load(address(2, table, offset), align=4)
                total = add_product(total, node, tile([builder.extract_value(weights, k)]))
            target = address(0, out, builder.add(at, part))
            builder.store(add_product(builder.load(target, align=4), total, factor), target, align=4)
        return context.get_dummy_value()

    return numba.void(out, at, table, start, corners, weights, scale), generate


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _interpolate(table: np.ndarray, places: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (pixel * 24) from `table` (aot550, vapour, elevation, layer, 24).

    Its layers are the centre's functions, each anchor's difference from them, and, with smile, the
    coefficients of the shift and its square.
    """
    one = np.float32(1)
    aots, vapours, elevations, layers, _ = table.shape
    anchors = places.shape[1] - 4
    flat = table.reshape(-1)
    to_elevation = layers * _NODE
    to_vapour = elevations * to_elevation
    to_aot = vapours * to_vapour
    out[:] = 0
    for pixel in range(len(places)):
        at = pixel * _NODE
        a, v, e = places[pixel, 0], places[pixel, 1], places[pixel, 2]
        if np.isnan(a + v + e + places[pixel, 3]):
            for lane in range(_NODE):
                out[at + lane] = np.nan
            continue
        i, j, k = min(int(a), aots - 1), min(int(v), vapours - 1), min(int(e), elevations - 1)
        a, v, e = a - np.float32(i), v - np.float32(j), e - np.float32(k)
        di, dj = to_aot * (i + 1 < aots), to_vapour * (j + 1 < vapours)
        dk = to_elevation * (k + 1 < elevations)
        corners = (0, dk, dj, dj + dk, di, di + dk, di + dj, di + dj + dk)
        w0, w1, w2, w3 = (one - a) * (one - v), (one - a) * v, a * (one - v), a * v
        weights = (
            w0 * (one - e),
            w0 * e,
            w1 * (one - e),
            w1 * e,
            w2 * (one - e),
            w2 * e,
            w3 * (one - e),
            w3 * e,
        )

        start = i * to_aot + j * to_vapour + k * to_elevation
        for layer in range(anchors + 1):
            scale = places[pixel, 3 + layer] if layer else one
            _blend(out, at, flat, start + layer * _NODE, corners, weights, (scale, scale, scale, scale))
        s0, s1, s2, s3 = one, one, one, one
        for layer in range(anchors + 1, layers):
            s0, s1 = s0 * shifts[pixel, 0], s1 * shifts[pixel, 1]
            s2, s3 = s2 * shifts[pixel, 2], s3 * shifts[pixel, 3]
            _blend(out, at, flat, start + layer * _NODE, corners, weights, (s0, s1, s2, s3))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def apply(
    task: int,
    table: np.ndarray,
    places: np.ndarray,
    columns: np.ndarray,
    smile: np.ndarray,
    detector: np.ndarray,
    given: np.ndarray,
    out: np.ndarray,
    first_band: int,
) -> None:
    """Write up to four bands of `out` (function, band, pixel), from `first_band` on.

    `task` asks for the six `FUNCTIONS`, or for the `REFLECTANCE` or `RADIANCE` of flat ground from the other
    one, which is `given` (band, pixel). `smile` (band, column) and `detector` (band) are of these bands only.
    """
    one, pi = np.float32(1), np.float32(np.pi)
    bands = min(BANDS, out.shape[1] - first_band)
    buffer, shifts = np.empty(_CHUNK * _NODE, np.float32), np.zeros((_CHUNK, BANDS), np.float32)
    cosine = np.empty(_CHUNK, np.float32)
    for start in range(0, len(places), _CHUNK):
        count = min(_CHUNK, len(places) - start)
        for pixel in range(count):
            cosine[pixel] = places[start + pixel, 3]
        for band in range(len(smile)):
            # Unsigned indices need no test for wrapping.
            across, which, last = smile[band], np.uint64(detector[band]), np.uint16(smile.shape[1] - 1)
            for pixel in range(count):
                shifts[pixel, band] = across[min(np.uint16(columns[np.uint64(start + pixel), which]), last)]
        _interpolate(table, places[start : start + count], shifts, buffer)

        for band in range(bands):
            if task == FUNCTIONS:
                for function in range(6):
                    row, source = out[function, first_band + band, start:], buffer[function * BANDS + band :]
                    for pixel in range(count):
                        row[pixel] = source[pixel * _NODE] * (cosine[pixel] if function < 3 else one)
                continue
            row, known, source = (
                out[0, first_band + band, start:],
                given[first_band + band, start:],
                buffer[band:],
            )
            for pixel in range(count):
                at = pixel * _NODE
                path, albedo = source[at] * cosine[pixel], source[at + 5 * BANDS]
                flux = (source[at + BANDS] + source[at + 2 * BANDS]) * cosine[pixel]
                gain = flux / pi * (source[at + 3 * BANDS] + source[at + 4 * BANDS])
                if task == REFLECTANCE:
                    row[pixel] = (known[pixel] - path) / (gain + albedo * (known[pixel] - path))
                else:
                    row[pixel] = path + gain * known[pixel] / (one - albedo * known[pixel])
