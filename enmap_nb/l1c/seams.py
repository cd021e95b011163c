"""Lines that a tile borrows from its neighbours, so that tiles join without a gap.

VNIR and SWIR see the ground up to 20 lines apart, so near a tile's end half of each spectrum lies in the
next tile. Interpolation also needs a few lines beyond the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import dask.array as da
import xarray as xr

from enmap_nb.formats.raster.images import some_rows
from enmap_nb.geometry.rpc import MARGIN
from enmap_nb.model import BANDS_PER_BLOCK
from enmap_nb.scene.georeference import detector_models

# Beyond the distance between the detectors: for the shared line, the kernel, yaw and jitter.
SPARE_LINES = 8
# Tiles whose models place the same ground further apart than this [pixel] cannot lend each other lines.
WORST_MISMATCH = 1.0


@dataclass(frozen=True)
class BorrowedLines:
    """Some lines of a neighbour."""

    tile: xr.Dataset
    lines: slice

    def __len__(self) -> int:
        return self.lines.stop - self.lines.start


@dataclass(frozen=True)
class Extended:
    """A tile with the lines before and after it."""

    tile: xr.Dataset
    before: BorrowedLines | None = None
    after: BorrowedLines | None = None

    @property
    def borrowed(self) -> tuple[int, int]:
        return len(self.before or ()), len(self.after or ())

    def parts(self, name: str) -> list[da.Array]:
        """A variable's lines in order, as (band, line, column) in the same blocks of whole bands."""
        own = _as_bands(self.tile[name])
        before, after = ([_borrow(loan, name, own)] if loan else [] for loan in (self.before, self.after))
        return [*before, own, *after]


def extend(run: Sequence[xr.Dataset]) -> list[Extended]:
    """Each of a run of adjacent tiles, with what it can borrow."""
    before: list[BorrowedLines | None] = [None] * len(run)
    after = list(before)
    for index, (first, second) in enumerate(pairwise(run)):
        repeated = overlap(first, second)
        if repeated is None:
            continue
        count = min(int(abs(detector_offset(first))) + SPARE_LINES, MARGIN)
        end = first.sizes["line"] - repeated
        after[index] = BorrowedLines(second, slice(repeated, min(repeated + count, second.sizes["line"])))
        before[index + 1] = BorrowedLines(first, slice(max(end - count, 0), end))
    return [Extended(*parts) for parts in zip(run, before, after)]


def overlap(first: xr.Dataset, second: xr.Dataset) -> int | None:
    """How many of a tile's last lines the next one repeats; None if that one does not continue it."""
    if not all("rpc" in tile and "line" in tile.dims for tile in (first, second)):
        return None
    if first.sizes["column"] != second.sizes["column"] or not first["detector"].equals(second["detector"]):
        return None
    own, other = (next(iter(detector_models(tile).values()))[0] for tile in (first, second))
    middle, height = first.sizes["column"] / 2, first.attrs.get("mean_ground_elevation", 0.0)
    line, column = own.to_image(*other.to_ground(0, middle, height), height)
    if not abs(column - middle) <= WORST_MISMATCH:
        return None
    repeated = first.sizes["line"] - round(float(line))
    return repeated if 0 <= repeated < min(first.sizes["line"], second.sizes["line"]) else None


def detector_offset(tile: xr.Dataset) -> float:
    """How many lines later than VNIR the SWIR detector sees the middle of the tile."""
    models = [model for model, _ in detector_models(tile).values()]
    line, height = tile.sizes["line"] / 2, tile.attrs.get("mean_ground_elevation", 0.0)
    ground = models[0].to_ground(line, tile.sizes["column"] / 2, height)
    return float(models[-1].to_image(*ground, height)[0] - line)


def _as_bands(variable: xr.DataArray) -> da.Array:
    data = da.asarray(variable.data)
    if data.ndim == 2:
        return data.rechunk(-1)[None]
    whole_bands = data.numblocks[1:] == (1, 1) and max(data.chunks[0]) <= BANDS_PER_BLOCK
    return data if whole_bands else data.rechunk((BANDS_PER_BLOCK, -1, -1))


def _borrow(loan: BorrowedLines, name: str, own: da.Array) -> da.Array:
    if name not in loan.tile:
        return da.zeros((len(own), len(loan), own.shape[2]), dtype=own.dtype, chunks=(own.chunks[0], -1, -1))
    data = da.asarray(loan.tile[name].data)
    return some_rows(data if data.ndim == 3 else data[None], loan.lines).rechunk((own.chunks[0], -1, -1))
