"""Cut a datatake into tiles in which both detectors show the same ground."""

from itertools import pairwise

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.raw import utc_text
from enmap_nb.formats.raw.extent import as_whole
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import BLOOMING_FRAMES, DETECTORS, LINE_OFFSET, LOST

FEWEST_LINES = 8


def split(raw: xr.Dataset, dark: xr.Dataset, *, tile_lines: int) -> list[xr.Dataset]:
    """L0 tiles. Each carries the whole datatake's dark signal, housekeeping, screening, orbit and attitude.

    Line i of an Earth datatake is frame i of SWIR and frame i + 20 of VNIR. A calibration datatake is one
    tile that holds every frame, dark ones too, with `line_phase` to tell them apart.

    Assumes the field separation at nadir; a tilt leaves a few lines, which the sensor models describe.

    Palubinskas et al. (2017), Image products from a new German hyperspectral mission EnMAP, ASPRS IGTF.
    """
    shared = raw.drop_dims("line").assign({name: dark[name] for name in ("dark", "dark_noise", "dark_time")})
    if raw.attrs["kind"] != "earth":
        tile = _tile(raw, shared, {"VNIR": 0, "SWIR": 0}, raw.sizes["line"])
        return [tile.assign(line_phase=raw["line_phase"]).assign_attrs(tile=1, tiles_in_datatake=1)]

    frames = np.flatnonzero(raw["phase_source"].values[raw["line_phase"].values] == "earth")
    lines = frames.size - LINE_OFFSET
    if lines < FEWEST_LINES:
        raise ProductError(
            f"{raw.attrs['source']} has {frames.size} frames of the Earth, and a tile needs "
            f"{LINE_OFFSET + FEWEST_LINES}. Supply a longer datatake."
        )
    shortest = max(tile_lines // 8, FEWEST_LINES)
    edges = [0, *range(tile_lines, lines - shortest + 1, tile_lines), lines]
    tiles = []
    for number, (first, stop) in enumerate(pairwise(edges), start=1):
        starts = {"VNIR": frames[0] + first + LINE_OFFSET, "SWIR": frames[0] + first}
        tile = _tile(raw, shared, starts, stop - first)
        tiles.append(tile.assign_attrs(tile=number, tiles_in_datatake=len(edges) - 1, first_line=first))
    return tiles


def _tile(raw: xr.Dataset, shared: xr.Dataset, starts: dict[str, int], lines: int) -> xr.Dataset:
    counts, earlier, times = [], [], []
    for name, bands in detector_slices(raw).items():
        frames, start = raw["counts"].data[bands], int(starts[name])
        counts.append(frames[:, start : start + lines])
        times.append(raw["line_time"].values[start : start + lines])
        # Saturation just before the tile still disturbs its first lines.
        if start >= BLOOMING_FRAMES:
            earlier.append(frames[:, start - BLOOMING_FRAMES : start].rechunk(-1))
        else:
            earlier.append(
                da.full((frames.shape[0], BLOOMING_FRAMES, frames.shape[2]), LOST, dtype=np.uint16)
            )
    tile = shared.assign(
        counts=(("band", "line", "column"), da.concatenate(counts)),
        earlier_counts=(("band", "earlier_line", "column"), da.concatenate(earlier)),
        line_time=(("camera", "line"), np.stack(times), raw["line_time"].attrs),
    )
    return (
        as_whole(tile)
        .assign_coords(camera=list(DETECTORS))
        .assign_attrs(level="L0", start_time=utc_text(times[0][0]), stop_time=utc_text(times[0][-1]))
    )
