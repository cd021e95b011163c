"""Fuzz the packet reader: `pip install atheris`, then `python -m benchmarks.fuzz_packets -runs=500000`.

Random bytes never pass a checksum, so the input is a script: it builds packets with true checksums around
arbitrary fields and payloads, and puts raw bytes between them. libFuzzer's own limits catch hangs
(`-timeout`) and allocations (`-rss_limit_mb`).
"""

import binascii
import io
import sys
import zlib

import atheris
import numpy as np

with atheris.instrument_imports(include=["enmap_nb.formats.raw", "enmap_nb.formats.raw.packets"]):
    from enmap_nb.formats import raw
    from enmap_nb.formats.raw import packets
from enmap_nb.instrument.facts import LOST, LOW_GAIN_BIT

# Atheris never frees the result of a comparison of arrays, so those must be small.
raw.MOST_RECORDS = 4
FRAMES, BANDS, COLUMNS = 4, 3, 16
SAMPLES = packets.compress(np.arange(BANDS * COLUMNS).reshape(BANDS, COLUMNS) * 37)


def piece(script, channel):
    kind = script.ConsumeIntInRange(0, 3)
    content = script.ConsumeBytes(script.ConsumeIntInRange(0, 160))
    if kind == 0:
        return content
    if kind == 1:
        fields = (0x800 | packets.APIDS[channel]).to_bytes(2) + content[:22].ljust(22, b"\0")
        body = fields + binascii.crc_hqx(fields, 0xFFFF).to_bytes(2) + content[22:]
        return body + zlib.crc32(body).to_bytes(4)
    payload = content if kind == 2 else SAMPLES[: script.ConsumeIntInRange(0, 255)] + content
    frame, part, datatake = (script.PickValueInList([0, 1, 3, 4, 2**16 - 1]) for _ in range(3))
    time = script.ConsumeIntInRange(0, 2**32 - 1)
    return packets.build(channel, 0, payload, time=time, datatake=datatake, frame=frame, part=part)


def read(data):
    script = atheris.FuzzedDataProvider(data)
    channel = script.PickValueInList(list(packets.APIDS))
    content = b"".join(piece(script, channel) for _ in range(script.ConsumeIntInRange(0, 12)))
    stream = io.BytesIO(content)
    if channel in raw.RECORDS:
        times, records, tally = raw.read_records(stream, channel, 0)
        assert len(times) == len(records) and np.isfinite(times).all()
    else:
        index = raw.index_channel(stream, channel, 0, (FRAMES, 1))
        counts, tally = raw.read_frames(stream, index.offset, index.size, BANDS, COLUMNS), index.tally
        assert ((counts == LOST) | (counts < 2 * LOW_GAIN_BIT)).all()
    assert min(tally.values()) >= 0 and tally["damaged_bytes"] <= len(content)


if __name__ == "__main__":
    atheris.Setup([*sys.argv, "-timeout=5", "-rss_limit_mb=1024"], read)
    atheris.Fuzz()
