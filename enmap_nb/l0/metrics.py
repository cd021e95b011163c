"""The figures of the L0 report."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb.l0.survey import lost_lines
from enmap_nb.records import Finding


def lost_line_table(tiles: Sequence[xr.Dataset]) -> pd.DataFrame:
    """For each written tile: its lines, those that lack bands, and its cloud."""
    rows = []
    for tile in tiles:
        lost = lost_lines(tile)
        rows.append(
            {
                "tile": tile.attrs["tile"],
                "start": tile.attrs["start_time"],
                "lines": tile.sizes["line"],
                "lines with lost bands": lost.size,
                "which": ", ".join(map(str, lost[:12])) + " …" * (lost.size > 12),
                "cloud (%)": float(tile.get("cloud_index", np.nan)),
            }
        )
    return pd.DataFrame(rows)


def summarise(tiles: Sequence[xr.Dataset]) -> tuple[dict[str, object], list[Finding]]:
    """Metrics of the written tiles, and a warning for each tile that lost lines."""
    table = lost_line_table(tiles)
    packets = tiles[0]["packets"].sum("channel").to_series()
    screening = tiles[0]["screening"].sel(finding=["samples_outside", "seconds_missing"])
    metrics = {
        "kind": tiles[0].attrs["kind"],
        "lines": table["lines"].sum(),
        "lines_with_lost_bands": table["lines with lost bands"].sum(),
        **{f"packets_{name}": count for name, count in packets.drop("damaged_bytes").items()},
        "damaged_bytes": packets["damaged_bytes"],
        "screening_checks_failed": int((screening > 0).any("finding").sum()),
        "cloud_index_percent": np.average(table["cloud (%)"], weights=table["lines"]),
    }
    warnings = [
        Finding(
            "lines_lost",
            "warning",
            f"Tile {row['tile']}: bands are lost in {row['lines with lost bands']} of {row['lines']} lines "
            f"({row['which']}); they are flagged.",
            {"tile": row["tile"], "lines": row["lines with lost bands"]},
        )
        for _, row in table[table["lines with lost bands"] > 0].iterrows()
    ]
    return metrics, warnings
