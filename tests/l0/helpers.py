"""A small instrument, and a channel file taken apart by its length fields."""

from enmap_nb.instrument.tables import nominal

# Two runs of neighbouring bands in each detector, and those that the masks and quicklooks need.
BANDS = [*range(10, 16), 27, 47, 48, *range(72, 78), 105, 112, 133, *range(149, 155), *range(190, 194)]


def small_tables(columns=32):
    """Nominal tables of 28 bands, without defects."""
    tables = nominal(columns).isel(band=BANDS, source_band=BANDS)
    return tables.assign(defects=0 * tables["defects"])


def packets_of(path):
    content, packets = path.read_bytes(), []
    while content:
        length = int.from_bytes(content[4:6]) + 7
        packets.append(content[:length])
        content = content[length:]
    return packets


def frame_of(packet):
    return int.from_bytes(packet[18:22])


def drop_packets(path, unwanted):
    """Remove the packets of the given frames, or records."""
    path.write_bytes(b"".join(packet for packet in packets_of(path) if frame_of(packet) not in unwanted))
