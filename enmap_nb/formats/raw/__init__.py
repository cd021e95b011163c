"""A raw datatake: a plan and five channel files of packets. `docs/raw-format.md` describes it."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from enmap_nb.errors import ProductError
from enmap_nb.formats.archives import Member
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.products import ProductRef
from enmap_nb.formats.raw import packets
from enmap_nb.formats.raw.extent import as_whole
from enmap_nb.formats.raw.plan import PLAN_NAME, Plan, read_plan
from enmap_nb.geometry.timescales import gps_to_utc, utc_to_gps
from enmap_nb.instrument import facts

RECORDS = {
    "housekeeping": np.dtype([("status", ">u2"), *((name, ">f4") for name in facts.HOUSEKEEPING)]),
    "orbit": np.dtype([("position", ">f8", 3), ("velocity", ">f8", 3)]),
    "attitude": np.dtype([("quaternion", ">f8", 4)]),
}
MOST_RECORDS = 2**14
TALLIES = ("received", "missing", "duplicated", "reordered", "foreign", "damaged_bytes")
GPS_SECONDS = {"units": "s", "long_name": "GPS time since 1980-01-06"}


def channel_path(folder: Path, channel: str) -> Path:
    return folder / f"{channel}.pkt"


@dataclass(frozen=True)
class Index:
    """Where the packets of a channel lie: arrays of (frame, part). The size of a missing packet is -1."""

    offset: np.ndarray
    size: np.ndarray
    time: np.ndarray
    tally: dict[str, int]


def index_channel(stream: BinaryIO, channel: str, datatake: int, shape: tuple[int, int]) -> Index:
    """Put a channel's packets in their places, and count what is wrong. The first copy of a packet counts."""
    offset, size, time = np.zeros(shape, np.int64), np.full(shape, -1, np.int32), np.full(shape, np.nan)
    tally = dict.fromkeys(TALLIES, 0)
    intact_bytes, previous = 0, (-1, -1)
    for packet in packets.scan(stream, channel):
        intact_bytes += packets.HEADER_BYTES + packet.size + packets.TRAILER_BYTES
        place = packet.frame, packet.part
        if packet.datatake != datatake or packet.frame >= shape[0] or packet.part >= shape[1]:
            tally["foreign"] += 1
        elif size[place] >= 0:
            tally["duplicated"] += 1
        else:
            offset[place], size[place], time[place] = packet.offset, packet.size, packet.time
            tally["received"] += 1
            tally["reordered"] += place < previous
            previous = place
    tally["missing"] = size.size - tally["received"]
    tally["damaged_bytes"] = stream.tell() - intact_bytes
    return Index(offset, size, time, tally)


def read_frames(
    stream: BinaryIO, offset: np.ndarray, size: np.ndarray, bands: int, columns: int
) -> np.ndarray:
    """Samples (band, frame, column) of some rows of an `Index`; `facts.LOST` where a packet is unusable."""
    counts = np.empty((bands, len(offset), columns), np.uint16)
    parts = packets.parts(bands, columns)
    for frame, part in np.ndindex(offset.shape):
        target, samples = counts[parts[part], frame], None
        if size[frame, part] > 0:
            stream.seek(int(offset[frame, part]))
            samples = packets.decompress(stream.read(int(size[frame, part])), target.shape)
        target[:] = facts.LOST if samples is None else samples
    return counts


def read_records(
    stream: BinaryIO, channel: str, datatake: int
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """GPS times, records and tally of a channel of records, in the order of their numbers."""
    layout = RECORDS[channel]
    index = index_channel(stream, channel, datatake, (MOST_RECORDS, 1))
    numbers = np.flatnonzero(index.size[:, 0] == layout.itemsize)
    content = bytearray()
    for offset in index.offset[numbers, 0]:
        stream.seek(offset)
        content += stream.read(layout.itemsize)
    missing = int(numbers.max(initial=-1)) + 1 - len(numbers)
    return index.time[numbers, 0], np.frombuffer(content, layout), index.tally | {"missing": missing}


def find(files: Sequence[Member]) -> Iterator[ProductRef]:
    """The raw datatake among the files of one folder."""
    by_name = {file.name: file for file in files}
    names = [channel_path(Path(), channel).name for channel in packets.APIDS]
    channels = [by_name[name] for name in names if name in by_name]
    if channels and PLAN_NAME not in by_name:
        raise ProductError(f"{channels[0].folder} has packets but no {PLAN_NAME}. Copy the whole datatake.")
    if channels:
        own = (by_name[PLAN_NAME], *channels)
        yield ProductRef("raw", read_plan(own[0].local()).name, 0, "", own, partial(_open_members, own))


def _open_members(files: Sequence[Member], _: EnviParameters) -> xr.Dataset:
    return open_raw(files[0].local().parent, {file.name: file.local() for file in files})


def open_raw(folder: Path, unpacked: Mapping[str, Path] | None = None) -> xr.Dataset:
    """All frames of a raw datatake as lazy `counts`, with its housekeeping, orbit and attitude.

    Opening reads every packet's checksum, and decompresses nothing. `unpacked` gives the places of
    files that came out of an archive, by name.
    """
    plan = read_plan(folder / PLAN_NAME)
    paths = {channel: channel_path(folder, channel).absolute() for channel in packets.APIDS}
    paths = {channel: (unpacked or {}).get(path.name, path) for channel, path in paths.items()}
    cubes, times, tallies = [], [], {}
    for channel, bands in (("vnir", plan.vnir), ("swir", plan.swir)):
        path, count = paths[channel], len(bands.wavelength)
        shape = plan.frames, len(packets.parts(count, plan.columns))
        with _opened(path) as stream:
            index = index_channel(stream, channel, plan.datatake, shape)
        cubes.append(_lazy_frames(path, index, plan, count))
        times.append(index.time)
        tallies[channel] = index.tally
    if not any(tally["received"] for tally in tallies.values()):
        raise ProductError(
            f"{folder} has no intact packet of {plan.name} in vnir.pkt or swir.pkt. Copy the datatake again."
        )

    variables: dict[str, tuple] = {}
    for channel in RECORDS:
        with _opened(paths[channel]) as stream:
            time, records, tallies[channel] = read_records(stream, channel, plan.datatake)
        variables |= _record_variables(channel, time, records)

    frame_time = _frame_times(plan, np.hstack(times))
    variables |= {
        "counts": (("band", "line", "column"), da.concatenate(cubes)),
        "line_time": ("line", frame_time, GPS_SECONDS),
        "line_phase": ("line", np.repeat(np.arange(len(plan.phases)), [p.frames for p in plan.phases])),
        "packets": (("channel", "tally"), [[tally[name] for name in TALLIES] for tally in tallies.values()]),
    }
    for field in ("source", "gain", "exposure"):
        variables[f"phase_{field}"] = "phase", [getattr(phase, field) for phase in plan.phases]
    detector = ["VNIR"] * len(plan.vnir.fwhm) + ["SWIR"] * len(plan.swir.fwhm)
    coords = {
        "band": np.arange(1, len(detector) + 1),
        "wavelength": ("band", plan.vnir.wavelength + plan.swir.wavelength, {"units": "nm"}),
        "fwhm": ("band", plan.vnir.fwhm + plan.swir.fwhm, {"units": "nm"}),
        "detector": ("band", detector),
        "channel": list(tallies),
        "tally": list(TALLIES),
    }
    attrs = {
        "level": "RAW",
        "sensor": facts.SENSOR,
        "kind": plan.kind,
        "datatake": plan.name,
        "tile": 0,
        "datatake_start": utc_text(start_seconds(plan)),
        "start_time": utc_text(frame_time[0]),
        "stop_time": utc_text(frame_time[-1]),
        "processing_time": utc_text(frame_time[-1]),
        "source": str(folder),
    }
    return as_whole(xr.Dataset(variables, coords, attrs))


def utc_text(gps_seconds: float) -> str:
    return f"{np.datetime_as_string(gps_to_utc(gps_seconds), 'us')}Z"


def start_seconds(plan: Plan) -> float:
    """The plan's start time in GPS seconds."""
    return float(utc_to_gps(np.datetime64(plan.start_time.astimezone(UTC).replace(tzinfo=None), "us")))


def planned_times(plan: Plan) -> np.ndarray:
    """GPS seconds at which each frame is due."""
    offsets = [phase.start + np.arange(phase.frames) / facts.FRAME_RATE for phase in plan.phases]
    return start_seconds(plan) + np.concatenate(offsets)


def _frame_times(plan: Plan, stamps: np.ndarray) -> np.ndarray:
    """The packets' own times; for a frame that lost all its packets, its neighbours' delay is taken."""
    planned = planned_times(plan)
    delay = np.fmin.reduce(stamps, axis=1) - planned
    known = np.flatnonzero(np.isfinite(delay))
    return planned + np.interp(np.arange(planned.size), known, delay[known])


def _opened(path: Path) -> BinaryIO:
    """A missing channel is an empty one: L0 reports it, and keeps what the others hold."""
    try:
        return path.open("rb")
    except FileNotFoundError:
        return io.BytesIO()
    except OSError as error:
        raise ProductError(f"{path} cannot be read: {error.strerror}. Copy the datatake again.") from None


def _read_block(path: Path, offset: np.ndarray, size: np.ndarray, bands: int, columns: int) -> np.ndarray:
    with _opened(path) as stream:
        return read_frames(stream, offset, size, bands, columns)


def _lazy_frames(path: Path, index: Index, plan: Plan, bands: int) -> da.Array:
    # Blocks as long as the offset between the detectors still line up once that offset is taken out.
    edges = [0]
    for phase in plan.phases:
        stop = edges[-1] + phase.frames
        edges += [*range(edges[-1] + facts.LINE_OFFSET, stop, facts.LINE_OFFSET), stop]
    modified = path.stat().st_mtime_ns if path.exists() else 0
    name = f"decompress-{tokenize(str(path), modified, index.offset, index.size)}"
    graph = {
        (name, 0, block, 0): (_read_block, path, index.offset[a:b], index.size[a:b], bands, plan.columns)
        for block, (a, b) in enumerate(pairwise(edges))
    }
    return da.Array(graph, name, ((bands,), tuple(np.diff(edges).tolist()), (plan.columns,)), np.uint16)


def _record_variables(channel: str, time: np.ndarray, records: np.ndarray) -> dict[str, tuple]:
    sample = f"{channel}_sample"
    variables: dict[str, tuple] = {f"{channel}_time": (sample, time, GPS_SECONDS)}
    for name in records.dtype.names or ():
        values = records[name].astype(records[name].dtype.newbyteorder("="))
        if channel == "housekeeping":
            variables[name] = sample, values, {"units": facts.HOUSEKEEPING.get(name, "1")[0]}
        else:
            variables[f"{channel}_{name}"] = (sample, f"{channel}_component"), values
    return variables


def write_frames(folder: Path, channel: str, plan: Plan, blocks: Iterable[np.ndarray]) -> None:
    """Write one detector's channel from blocks of samples (band, frame, column), which follow the plan."""
    times = planned_times(plan)
    frames = (samples for block in blocks for samples in block.swapaxes(0, 1))
    with channel_path(folder, channel).open("wb") as stream:
        for frame, samples in enumerate(frames):
            parts = packets.parts(*samples.shape)
            for part, bands in enumerate(parts):
                payload = packets.compress(samples[bands])
                place = {"time": times[frame], "datatake": plan.datatake, "frame": frame, "part": part}
                stream.write(packets.build(channel, frame * len(parts) + part, payload, **place))


def write_records(folder: Path, channel: str, plan: Plan, times: np.ndarray, **fields: np.ndarray) -> None:
    """Write a channel of `RECORDS`, one packet for each of the GPS `times`."""
    records = np.zeros(len(times), RECORDS[channel])
    for name, values in fields.items():
        records[name] = values
    with channel_path(folder, channel).open("wb") as stream:
        for number, time in enumerate(times):
            payload = records[number : number + 1].tobytes()
            stream.write(
                packets.build(channel, number, payload, time=time, datatake=plan.datatake, frame=number)
            )
