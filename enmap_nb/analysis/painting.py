"""The lazy graph of a mosaic: for each strip, one plan of which tile gives each pixel, for all layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from enmap_nb.analysis import layers
from enmap_nb.analysis.placement import Grid

NOTHING = 255  # the rank of a pixel that a tile does not cover


@dataclass(frozen=True)
class _Piece:
    """The strips of one tile that reach into a strip of the mosaic, and the window that they touch."""

    tile: int
    strips: range
    source: Grid
    window: tuple[slice, slice]
    target: Grid


# The window in the mosaic's strip, the index into the piece, and where the piece wins.
_Stroke = tuple[tuple[slice, slice], tuple[Any, Any], np.ndarray]


class Canvas:
    """Lays tiles on `grid`. The lowest rank wins each pixel, and among equals the first tile."""

    def __init__(self, grid: Grid, own: Sequence[Grid], ranks: Sequence[xr.Variable]) -> None:
        self.grid = grid
        self.is_plain = len(own) == 1 and own[0].shape == grid.shape and own[0].offset_in(grid) == (0, 0)
        tops = range(0, grid.shape[0], layers.STRIP)
        self.heights = tuple(min(layers.STRIP, grid.shape[0] - top) for top in tops)
        if self.is_plain:
            return
        strips = [
            grid.part(slice(top, top + rows), slice(0, grid.shape[1]))
            for top, rows in zip(tops, self.heights)
        ]
        outlines = [one.outline(grid.crs) for one in own]
        self.pieces = [_pieces(strip, own, outlines) for strip in strips]
        arrays = [_in_blocks(rank) for rank in ranks]
        self.plan = "plan-" + tokenize([repr(one) for one in (grid, *own)], [array.name for array in arrays])
        tasks = {
            (self.plan, number): (
                partial(_plan, strip.shape, pieces),
                *(_keys(arrays[piece.tile], (), piece) for piece in pieces),
            )
            for number, (strip, pieces) in enumerate(zip(strips, self.pieces))
        }
        self.graph = HighLevelGraph.from_collections(self.plan, tasks, arrays)

    def paint(self, sources: Sequence[xr.Variable | None], like: xr.Variable, fill: Any) -> xr.Variable:
        """One layer or cube of the mosaic. A tile that lacks it gives `fill`."""
        dims, lead = (*like.dims[:-2], "y", "x"), _in_blocks(like).chunks[:-2]
        chunks = (*lead, self.heights, self.grid.shape[1:])
        arrays = [None if one is None else _in_blocks(one).astype(like.dtype) for one in sources]
        given = [array for array in arrays if array is not None]
        if not given:
            return xr.Variable(
                dims, da.full(tuple(map(sum, chunks)), fill, dtype=like.dtype, chunks=chunks), like.attrs
            )
        if self.is_plain:
            return xr.Variable(dims, given[0], like.attrs)
        name = "mosaic-" + tokenize(
            self.plan, [array is not None and array.name for array in arrays], str(fill)
        )
        tasks = {}
        for block in np.ndindex(*map(len, lead)):
            for number, pieces in enumerate(self.pieces):
                shape = (
                    *(sizes[at] for sizes, at in zip(lead, block)),
                    self.heights[number],
                    self.grid.shape[1],
                )
                parts = [_keys(arrays[piece.tile], block, piece) for piece in pieces]
                tasks[(name, *block, number, 0)] = (
                    partial(_paint, shape, like.dtype, fill),
                    (self.plan, number),
                    *parts,
                )
        own = HighLevelGraph.from_collections(name, tasks, given)
        needs = {**self.graph.dependencies, **own.dependencies, name: {*own.dependencies[name], self.plan}}
        graph = HighLevelGraph({**self.graph.layers, **own.layers}, needs)
        return xr.Variable(dims, da.Array(graph, name, chunks, dtype=like.dtype), like.attrs)


def _in_blocks(variable: xr.Variable) -> da.Array:
    blocks = tuple(layers.blocks(variable).values())
    if variable.chunks:
        return variable.data.rechunk(blocks)
    return da.from_array(variable.values, blocks, name=False)  # not hashed


def _pieces(strip: Grid, own: Sequence[Grid], outlines: Sequence[Any]) -> list[_Piece]:
    pieces = []
    for number, (grid, outline) in enumerate(zip(own, outlines)):
        if (window := strip.window(outline)) is None:
            continue
        target = strip.part(*window)
        if (needed := grid.window(target.outline(grid.crs))) is not None:
            strips = range(needed[0].start // layers.STRIP, (needed[0].stop - 1) // layers.STRIP + 1)
            rows = slice(strips.start * layers.STRIP, min(strips.stop * layers.STRIP, grid.shape[0]))
            pieces.append(_Piece(number, strips, grid.part(rows, slice(0, grid.shape[1])), window, target))
    return pieces


def _keys(array: da.Array | None, block: tuple[int, ...], piece: _Piece) -> list[tuple]:
    return [] if array is None else [(array.name, *block, strip, 0) for strip in piece.strips]


def _joined(strips: list[np.ndarray]) -> np.ndarray:
    return strips[0] if len(strips) == 1 else np.concatenate(strips, axis=-2)


def _plan(shape: tuple[int, int], pieces: list[_Piece], *ranks: list[np.ndarray]) -> list[_Stroke]:
    best, strokes = np.full(shape, NOTHING, np.uint8), []
    for piece, strips in zip(pieces, ranks):
        index: tuple[Any, Any]
        if (offset := piece.target.offset_in(piece.source)) is not None:
            rows, columns = (slice(start, start + size) for start, size in zip(offset, piece.target.shape))
            index, inside = (rows, columns), np.True_
        else:
            row, column = piece.target.pixels_in(piece.source)
            index = row.clip(0, piece.source.shape[0] - 1), column.clip(0, piece.source.shape[1] - 1)
            inside = (index[0] == row) & (index[1] == column)
        rank = _joined(strips)[index]
        wins = inside & (rank < best[piece.window])
        np.copyto(best[piece.window], rank, where=wins)
        strokes.append((piece.window, index, wins))
    return strokes


def _paint(
    shape: tuple[int, ...], dtype: np.dtype, fill: Any, plan: list[_Stroke], *parts: list[np.ndarray]
) -> np.ndarray:
    result = np.full(shape, fill, dtype)
    for (window, index, wins), strips in zip(plan, parts):
        values = _joined(strips)[(..., *index)] if strips else np.array(fill, dtype)
        np.copyto(result[(..., *window)], values, where=wins)
    return result
