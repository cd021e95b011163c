"""The corrections of L1B in their order, the tables that they use, and the finished tile."""

from collections.abc import Callable, Sequence
from pathlib import Path

import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.calibration import read_tables, select_tables
from enmap_nb.formats.raw.extent import RECORDED_SHAPE
from enmap_nb.instrument.tables import for_bands, nominal_for
from enmap_nb.l1b import electronics, filling, flags, flat_field, referencing, stray_light
from enmap_nb.l1b.parameters import Parameters
from enmap_nb.records import ARGUMENTS, STAGES, note, provenance, record, warn

Step = Callable[[xr.Dataset, xr.Dataset], xr.Dataset]

# Each correction under the name of its switch.
CORRECTIONS: dict[str, Step] = {
    "flags": flags.flag,
    "nonlinearity": electronics.linearise,
    "offset": electronics.subtract_offset,
    "dark": electronics.subtract_dark,
    "gain_matching": electronics.match_gains,
    "odd_even": flat_field.level_odd_even,
    "non_uniformity": flat_field.level_pixels,
    "spectral_stray_light": stray_light.remove_spectral,
    "spatial_stray_light": stray_light.remove_spatial,
    "spectral_referencing": referencing.spectral,
    "radiometric_referencing": referencing.radiometric,
    "fill": filling.fill,
}
# What must still be done when a correction is off, so that the later ones find their variables.
_INSTEAD: dict[str, Step] = {
    "flags": flags.flag_lost,
    "nonlinearity": electronics.take_as_linear,
    "radiometric_referencing": referencing.radiometric_nominal,
}
_ONLY_IN_L0 = (
    "side",
    "gain",
    "earlier_line",
    "colour",
    "camera",
    "phase",
    "check",
    "finding",
    "channel",
    "tally",
)
_ATTRS_OF_L0 = ("kind", "datatake_start", "first_line", RECORDED_SHAPE, "provenance")
_RECORDS = ("housekeeping_sample", "orbit_sample", "attitude_sample")


def earth_tiles(products: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """The L0 products that show the Earth. The dark product is not needed: each tile carries its means."""
    for product in products:
        if (level := product.attrs.get("level", "of no level")) != "L0":
            raise ProductError(
                f"{product.attrs.get('source', 'The tile')} is {level}; L1B is made from L0. "
                "Give L0 tiles, which enmap_nb.l0.stages.assemble_tiles makes from a raw datatake."
            )
    tiles = [product for product in products if product.attrs["kind"] == "earth"]
    if not tiles:
        raise ProductError(
            f"{products[-1].attrs['datatake']} holds calibration frames ({products[-1].attrs['kind']}), "
            "and L1B needs a view of the Earth. Give its L0 product to 'enmap-nb run in_orbit'."
        )
    return tiles


def tables_for(tile: xr.Dataset, calibration: Path | None) -> xr.Dataset:
    """The tables valid at the start of the tile's datatake, from a file or folder; else the nominal ones."""
    if calibration is None:
        return nominal_for(tile)
    return for_bands(read_tables(select_tables(calibration, tile.attrs["datatake_start"])), tile)


def describe(tables: xr.Dataset) -> dict[str, object]:
    """What identifies tables, for the history and the report."""
    attrs = tables.attrs
    return {
        "tables": Path(attrs["source"]).name if "source" in attrs else "nominal",
        **{
            key: str(attrs[key])
            for key in ("table_version", "valid_from", "valid_until", "sha256")
            if key in attrs
        },
    }


def correct(
    tiles: Sequence[xr.Dataset], name: str, tables: xr.Dataset, switches: Parameters
) -> list[xr.Dataset]:
    """Apply one of the `CORRECTIONS` to each tile, or record that it is switched off."""
    if getattr(switches, name):
        return [CORRECTIONS[name](tile, tables) for tile in tiles]
    tiles = [_INSTEAD[name](tile, tables) if name in _INSTEAD else tile for tile in tiles]
    say = note if name == "fill" else warn
    return [
        say(tile, f"l1b.{name} is switched off.", code="correction_off", correction=name) for tile in tiles
    ]


def correct_all(
    tiles: Sequence[xr.Dataset], tables: xr.Dataset, switches: Parameters, *, last: str = "fill"
) -> list[xr.Dataset]:
    """The `CORRECTIONS` up to `last` on any frames, such as those of a calibration source."""
    names = list(CORRECTIONS)
    for name in names[: names.index(last) + 1]:
        tiles = correct(tiles, name, tables, switches)
    return list(tiles)


def finish(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """The corrected tile as an L1B product: with quality layers and the tables' identity, and no counts."""
    tile = flags.quality_layers(tile).drop_dims([*_ONLY_IN_L0, *_RECORDS], errors="ignore")
    tile = tile.drop_vars(["counts", "lost", "detector_map", "cloud_index"], errors="ignore")
    if "source" not in tables.attrs:
        tile = note(
            tile, "l1b.calibration is not set, so the nominal tables were used.", code="nominal_tables"
        )
    stages = {key: value for key, value in provenance(tile).items() if key in (ARGUMENTS, STAGES)}
    tile.attrs = {key: value for key, value in tile.attrs.items() if key not in _ATTRS_OF_L0}
    return record(tile.assign_attrs(level="L1B"), calibration=describe(tables), **stages)
