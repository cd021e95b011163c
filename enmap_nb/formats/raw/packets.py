"""CCSDS space packets (CCSDS 133.0-B) and their compressed samples (CCSDS 121.0-B).

`docs/raw-format.md` gives the layout. Each packet can be checked and decoded alone, so damage never spreads.
"""

import binascii
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from enmap_nb.instrument.facts import FULL_SCALE, LOW_GAIN_BIT

APIDS = {"vnir": 0x101, "swir": 0x102, "housekeeping": 0x110, "orbit": 0x120, "attitude": 0x121}

# Identification, sequence control, length; then GPS second, its fraction, datatake, frame and part.
FIELDS = struct.Struct(">HHHIIIIH")
HEADER_BYTES = FIELDS.size + 2
TRAILER_BYTES = 4
LONGEST_PACKET = 6 + 2**16
SECONDARY_HEADER_FLAG = 0x0800
UNSEGMENTED = 0xC000

# Incompressible samples grow by 1 %, and must still fit one packet.
SAMPLES_PER_PACKET = 32_000
_CODING = {"bitspersample": 16, "flags": imagecodecs.AEC.FLAG.DATA_PREPROCESS, "blocksize": 32, "rsi": 128}
_READ_BYTES = 2**22


class Packet(NamedTuple):
    """An intact packet of a channel file."""

    offset: int  # of the payload in the file
    size: int  # of the payload
    time: float  # GPS seconds
    datatake: int
    frame: int  # in a channel of records, the record's number
    part: int


def build(
    channel: str, sequence: int, payload: bytes, *, time: float, datatake: int, frame: int, part: int = 0
) -> bytes:
    """One packet; `sequence` counts the packets of the channel and `time` is in GPS seconds."""
    second, fraction = divmod(round(time * 2**32), 2**32)
    length = HEADER_BYTES + len(payload) + TRAILER_BYTES
    primary = SECONDARY_HEADER_FLAG | APIDS[channel], UNSEGMENTED | sequence % 2**14, length - 7
    fields = FIELDS.pack(*primary, second, fraction, datatake, frame, part)
    body = fields + binascii.crc_hqx(fields, 0xFFFF).to_bytes(2) + payload
    return body + zlib.crc32(body).to_bytes(TRAILER_BYTES)


def scan(stream: BinaryIO, channel: str) -> Iterator[Packet]:
    """The intact packets of a channel, in the order of the file and in constant memory.

    No length is trusted before both checksums hold. After damage, the search goes on at the next byte.
    """
    marker = (SECONDARY_HEADER_FLAG | APIDS[channel]).to_bytes(2)
    window, window_offset, position, exhausted = b"", 0, 0, False
    while True:
        while not exhausted and len(window) - position < LONGEST_PACKET:
            more = stream.read(_READ_BYTES)
            exhausted = not more
            window, window_offset, position = window[position:] + more, window_offset + position, 0
        if not window.startswith(marker, position):
            position = window.find(marker, position)
            if position < 0 and exhausted:
                return
            if position < 0:
                position = len(window) - 1  # a marker may begin in the last byte
        elif packet := _checked(memoryview(window)[position:], window_offset + position):
            yield packet
            position += HEADER_BYTES + packet.size + TRAILER_BYTES
        else:
            position += 1


def _checked(data: memoryview, offset: int) -> Packet | None:
    # A CRC over data and their own checksum is zero.
    if len(data) < HEADER_BYTES or binascii.crc_hqx(data[:HEADER_BYTES], 0xFFFF):
        return None
    _, _, length, second, fraction, datatake, frame, part = FIELDS.unpack_from(data)
    end = length + 7 - TRAILER_BYTES
    if not HEADER_BYTES <= end <= len(data) - TRAILER_BYTES:
        return None
    if zlib.crc32(data[:end]) != int.from_bytes(data[end : end + TRAILER_BYTES]):
        return None
    return Packet(offset + HEADER_BYTES, end - HEADER_BYTES, second + fraction / 2**32, datatake, frame, part)


def parts(bands: int, columns: int) -> list[slice]:
    """The bands that each packet of a frame carries."""
    step = SAMPLES_PER_PACKET // columns
    return [slice(first, min(first + step, bands)) for first in range(0, bands, step)]


def compress(samples: np.ndarray) -> bytes:
    """Code uint16 samples (band, column) without loss."""
    samples = np.ascontiguousarray(samples, np.uint16)
    return bytes(imagecodecs.aec_encode(samples, **_CODING, out=2 * samples.nbytes + 256))


def decompress(payload: bytes, shape: tuple[int, int]) -> np.ndarray | None:
    """The samples (band, column) of a payload, or None if it does not hold that many valid ones."""
    count = shape[0] * shape[1]
    try:
        # The coder fills up its last block, and a run of zeros may stand for up to 64 blocks.
        decoded = imagecodecs.aec_decode(payload, **_CODING, out=2 * (count + 65 * _CODING["blocksize"]))
    except (imagecodecs.AecError, ValueError):
        return None
    if len(decoded) < 2 * count:
        return None
    samples = np.frombuffer(decoded, np.uint16, count).reshape(shape)
    return samples if samples.max() <= LOW_GAIN_BIT | FULL_SCALE else None
