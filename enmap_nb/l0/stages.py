"""L0 as one function, `assemble_tiles`, and as the stages that it calls.

Each stage takes a dataset or a list of them, and leaves its input as it is. None changes a count.
"""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.raw.extent import require_whole
from enmap_nb.instrument.tables import nominal_for
from enmap_nb.l0 import darks, screening, survey, tiling
from enmap_nb.l0.parameters import Parameters
from enmap_nb.scene.stage import Datatake, as_datatake, checked, stage

DEFAULT = Parameters()


def assemble_tiles(raw: xr.Dataset | Sequence[xr.Dataset], **parameters: Any) -> Datatake:
    """Turn a raw datatake into its lazy L0 tiles, as the notebook `01_l0` does.

    raw : what `open_product` gives for a folder of packets
    parameters : those of the section `l0`, such as `tile_lines=512`
    """
    p = checked(Parameters, parameters, "assemble_tiles")
    screened = screen([_only(as_datatake(raw, "assemble_tiles"), "assemble_tiles")])
    return add_first_look(split_tiles(screened, extract_dark(screened), tile_lines=p.tile_lines))


@stage("l0", Parameters)
def screen(raw: Datatake) -> Datatake:
    """Check packets and housekeeping. Adds the table `screening`, and a finding for each failed check."""
    return [screening.screen(_only(raw, "l0.screen"))]


@stage("l0", Parameters, after="screen")
def extract_dark(raw: Datatake) -> Datatake:
    """The dark product: the frames with the shutter closed, and each pixel's mean and noise [count]."""
    return [darks.extract(_only(raw, "l0.extract_dark"))]


@stage("l0", Parameters, after="screen")
def split_tiles(
    raw: Datatake, dark: xr.Dataset | Sequence[xr.Dataset], *, tile_lines: int = DEFAULT.tile_lines
) -> Datatake:
    """Cut the datatake into tiles in which both detectors show the same ground.

    dark : the result of `extract_dark` for the same datatake
    """
    frames, means = _only(raw, "l0.split_tiles"), as_datatake(dark, "l0.split_tiles")[0]
    if "dark" not in means or means.attrs["datatake"] != frames.attrs["datatake"]:
        raise ProductError(
            f"l0.split_tiles needs the dark product of {frames.attrs['datatake']}. Call extract_dark on it."
        )
    require_whole(means, "l0.split_tiles")
    return tiling.split(frames, means, tile_lines=tile_lines)


@stage("l0", Parameters, after="split_tiles")
def add_first_look(tiles: Datatake) -> Datatake:
    """Add lost lines, the detector map, quicklooks and first masks, by the nominal tables."""
    whole = [_lazy(tile, "l0.add_first_look") for tile in tiles]
    tables = nominal_for(whole[0])
    return [
        survey.add_masks(survey.add_quicklooks(survey.map_detector(tile, tables), tables), tables)
        for tile in whole
    ]


def _only(raw: Datatake, caller: str) -> xr.Dataset:
    level = raw[0].attrs.get("level", "of no level")
    if len(raw) > 1 or level != "RAW":
        raise ProductError(
            f"{caller} takes one raw datatake, and got {len(raw)} × {level}. "
            "Open a folder of packets with enmap_nb.open_product."
        )
    return _lazy(raw[0], caller)


def _lazy(tile: xr.Dataset, caller: str) -> xr.Dataset:
    require_whole(tile, caller)
    return tile if tile["counts"].chunks else tile.assign(counts=tile["counts"].chunk())
