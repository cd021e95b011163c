"""The figures of the L1B report."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from enmap_nb.l1b.flags import ARTEFACT_SWIR, INTERPOLATED_SWIR, SATURATED_SWIR


def summarise(tiles: Sequence[xr.Dataset]) -> dict[str, object]:
    """The tables used, and the share of the written tiles' pixels that have a flag in any band [%]."""
    bits = {"filled": INTERPOLATED_SWIR, "saturated": SATURATED_SWIR, "artefact": ARTEFACT_SWIR}
    flagged = dict.fromkeys([*bits, "map_water"], 0)
    for tile in tiles:
        flags = tile["test_flags_swir"].values | tile["test_flags_vnir"].values >> 1
        for name, bit in bits.items():
            flagged[name] += int(np.count_nonzero(flags & bit))
        flagged["map_water"] += int(np.count_nonzero(tile["land_water"].values))
    pixels = sum(tile["land_water"].size for tile in tiles)
    tables = tiles[0].attrs["provenance"]["calibration"]
    shares = {f"{name}_pixels_percent": 100 * count / pixels for name, count in flagged.items()}
    return {"tables": tables["tables"], "tables_valid_from": tables["valid_from"], **shares}
