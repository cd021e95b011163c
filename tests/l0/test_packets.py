import io
import zlib

import ccsdspy
import imagecodecs
import numpy as np
import pytest
from ccsdspy import PacketArray, PacketField
from hypothesis import given, settings
from hypothesis import strategies as st

from enmap_nb.formats import raw
from enmap_nb.formats.raw import packets as raw_packets
from enmap_nb.instrument.facts import LOST, LOW_GAIN_BIT

FRAMES, BANDS, COLUMNS = 6, 40, 1000  # two packets a frame
PARTS = raw_packets.parts(BANDS, COLUMNS)
SAMPLES = np.random.default_rng(0).integers(3000, 3004, (BANDS, FRAMES, COLUMNS), np.uint16)
PLACES = [(frame, part) for frame in range(FRAMES) for part in range(len(PARTS))]
PACKETS = [
    raw_packets.build(
        "swir",
        number,
        raw_packets.compress(SAMPLES[PARTS[part], frame]),
        time=1.4e9 + frame / 4,
        datatake=9,
        frame=frame,
        part=part,
    )
    for number, (frame, part) in enumerate(PLACES)
]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)


def read(content):
    stream = io.BytesIO(content)
    index = raw.index_channel(stream, "swir", 9, (FRAMES, len(PARTS)))
    return raw.read_frames(stream, index.offset, index.size, BANDS, COLUMNS), index.tally


def without(numbers):
    expected = SAMPLES.copy()
    for frame, part in (PLACES[number] for number in numbers):
        expected[PARTS[part], frame] = LOST
    return expected


def test_ccsdspy_reads_the_packets_as_the_docs_describe_them():
    widths = {"second": 32, "fraction": 32, "datatake": 32, "frame": 32, "part": 16, "header_crc": 16}
    layout = ccsdspy.VariableLength(
        [
            *(PacketField(name, "uint", bits) for name, bits in widths.items()),
            PacketArray(name="payload", data_type="uint", bit_length=8, array_shape="expand"),
            PacketField("crc", "uint", 32),
        ]
    )
    fields = layout.load(io.BytesIO(b"".join(PACKETS)), include_primary_header=True)
    assert set(fields["CCSDS_APID"]) == {0x102} and set(fields["CCSDS_SEQUENCE_FLAG"]) == {3}
    assert list(fields["CCSDS_SEQUENCE_COUNT"]) == list(range(len(PACKETS)))
    assert list(zip(fields["frame"], fields["part"])) == PLACES
    assert fields["second"][-1] + fields["fraction"][-1] / 2**32 == 1.4e9 + 1.25
    assert list(fields["crc"]) == [zlib.crc32(packet[:-4]) for packet in PACKETS]
    payload = fields["payload"][3].astype("u1").tobytes()
    decoded = imagecodecs.aec_decode(payload, bitspersample=16, flags=8, blocksize=32, rsi=128, out=20_000)
    np.testing.assert_array_equal(np.frombuffer(decoded, "u2", 8000), SAMPLES[32:, 1].ravel())


damages = st.lists(
    st.tuples(
        st.sampled_from(["lose", "truncate", "behead", "flip", "duplicate", "litter"]),
        st.integers(0, 11),
        st.integers(0, 10**6),
    ),
    max_size=6,
    unique_by=lambda damage: damage[1],
)


@seeded
@given(damages, st.permutations(range(len(PACKETS))))
def test_damage_costs_only_the_packets_that_it_hits(damages, order):
    packets = list(PACKETS)
    for kind, number, where in damages:
        packet = packets[number]
        # Half of the damage goes into the header.
        at = where // 2 % (26 if where % 2 else len(packet))
        packets[number] = {
            "lose": b"",
            "truncate": packet[: min(at, len(packet) - 5)],
            "behead": packet[at + 3 :],
            "flip": packet[:at] + bytes([packet[at] ^ 1 << where % 8]) + packet[at + 1 :],
            "duplicate": packet + packet,
            "litter": packet[: at % 40] * 3 + packet,
        }[kind]
    counts, tally = read(b"".join(packets[number] for number in order))
    hit = [number for kind, number, _ in damages if kind not in ("duplicate", "litter")]
    np.testing.assert_array_equal(counts, without(hit))
    assert tally["missing"] == len(hit)
    assert tally["duplicated"] == sum(kind == "duplicate" for kind, *_ in damages)
    arrived = [number for number in order if number not in hit]
    assert (tally["reordered"] > 0) == (arrived != sorted(arrived))


@seeded
@given(st.binary(max_size=300), st.integers(0, 2**32 - 1))
def test_a_true_checksum_around_nonsense_harms_no_other_packet(payload, frame):
    forged = raw_packets.build("swir", 0, payload, time=0, datatake=9, frame=frame, part=1)
    counts, _ = read(forged + b"".join(PACKETS))
    others = np.ones(SAMPLES.shape, bool)
    others[PARTS[1], frame : frame + 1] = False
    np.testing.assert_array_equal(counts[others], SAMPLES[others])
    assert ((counts == LOST) | (counts < 2 * LOW_GAIN_BIT)).all()


@pytest.mark.parametrize("litter", [2**22 - 1, 2**22 - 30, 2**22 + 5])
def test_packets_are_found_across_the_reads_of_a_long_gap(litter):
    counts, tally = read(bytes(litter) + b"".join(PACKETS))
    np.testing.assert_array_equal(counts, SAMPLES)
    assert tally["damaged_bytes"] == litter


def test_another_datatakes_packet_is_not_taken():
    stranger = raw_packets.build("swir", 0, PACKETS[2][26:-4], time=0, datatake=10, frame=0)
    counts, tally = read(stranger + b"".join(PACKETS))
    np.testing.assert_array_equal(counts, SAMPLES)
    assert tally["foreign"] == 1


@pytest.mark.parametrize("highest", [1, 2**15])
def test_flat_and_incompressible_samples_fit_a_packet(highest):
    samples = np.random.default_rng(1).integers(0, highest, (32, 1000), np.uint16)
    packet = raw_packets.build("vnir", 0, raw_packets.compress(samples), time=0, datatake=0, frame=0)
    np.testing.assert_array_equal(raw_packets.decompress(packet[26:-4], samples.shape), samples)
