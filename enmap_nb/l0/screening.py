"""Screening: are the packets complete, and were status, temperatures, currents and voltages in range?"""

import numpy as np
import xarray as xr

from enmap_nb.instrument.facts import HOUSEKEEPING, STATUS_BITS
from enmap_nb.records import note, warn

FINDINGS = ("lowest", "highest", "lower_limit", "upper_limit", "samples_outside", "seconds_missing")


def screen(raw: xr.Dataset) -> xr.Dataset:
    """Add the table `screening` (check, finding), and a warning for each thing that is wrong."""
    raw = _count_packets(raw)
    first, last = raw["line_time"].values[[0, -1]]
    times = raw["housekeeping_time"].values
    checks = {name: (raw[name].values, low, high) for name, (_, low, high) in HOUSEKEEPING.items()}
    checks |= {name: (raw["status"].values >> bit & 1, 1, 1) for bit, name in enumerate(STATUS_BITS)}

    rows = []
    for name, (values, low, high) in checks.items():
        present = np.isfinite(values)
        values = values[present].astype(float)
        outside = int(((values < low) | (values > high)).sum())
        extremes = (values.min(), values.max()) if values.size else (np.nan, np.nan)
        rows.append([*extremes, low, high, outside, seconds_missing(times[present], first, last)])
        if outside and name in STATUS_BITS:
            raw = warn(
                raw,
                f"The status {name} was not set in {outside} of {values.size} seconds.",
                code="status_not_set",
                status=name,
                seconds=outside,
            )
        elif outside:
            raw = warn(
                raw,
                f"{name} left its working range of {low:g} to {high:g} {HOUSEKEEPING[name][0]} in "
                f"{outside} of {values.size} seconds; it ran from {extremes[0]:.4g} to {extremes[1]:.4g}.",
                code="housekeeping_out_of_range",
                quantity=name,
                seconds=outside,
                lowest=extremes[0],
                highest=extremes[1],
            )
    if gaps := {name: row[-1] for name, row in zip(checks, rows) if row[-1]}:
        which = "all values" if len(gaps) == len(checks) else ", ".join(gaps)
        raw = warn(
            raw,
            f"Housekeeping is missing for up to {max(gaps.values())} s ({which}).",
            code="housekeeping_missing",
            seconds=max(gaps.values()),
        )
    table = xr.DataArray(rows, {"check": list(checks), "finding": list(FINDINGS)})
    return raw.assign(screening=table)


def seconds_missing(times: np.ndarray, first: float, last: float) -> int:
    """How many samples, of one a second, are missing from `first` to `last`."""
    edges = np.sort(np.clip([first - 1, *times, last + 1], first - 1, last + 1))
    return int(np.maximum(np.ceil(np.diff(edges) - 1.25), 0).sum())


def _count_packets(raw: xr.Dataset) -> xr.Dataset:
    for channel in raw["channel"].values.tolist():
        tally = dict(zip(raw["tally"].values.tolist(), raw["packets"].sel(channel=channel).values.tolist()))
        needed = raw.attrs["kind"] == "earth" or channel not in ("orbit", "attitude")
        if needed and not tally["received"]:
            raw = warn(
                raw,
                f"{channel}.pkt is missing or holds no intact packet of this datatake.",
                code="channel_missing",
                channel=channel,
            )
        elif tally["missing"]:
            expected = tally["received"] + tally["missing"]
            raw = warn(
                raw,
                f"{channel}.pkt: {tally['missing']} of {expected} packets are lost or damaged.",
                code="packets_lost",
                channel=channel,
                lost=tally["missing"],
                expected=expected,
            )
        harmless = {
            "duplicated packets dropped": tally["duplicated"],
            "packets put back in order": tally["reordered"],
            "packets that the plan does not foresee dropped": tally["foreign"],
            "damaged bytes skipped": tally["damaged_bytes"],
        }
        if found := [f"{count} {what}" for what, count in harmless.items() if count]:
            raw = note(
                raw, f"{channel}.pkt: {', '.join(found)}.", code="packets_tidied", channel=channel, **tally
            )
    return raw
