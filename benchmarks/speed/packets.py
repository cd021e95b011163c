"""From packets to L1B

Full tiles (224 × 1024 × 1000) go from a raw datatake to an L0 product and on to an L1B product, files in and
out, as the library calls of the two notebooks. The floor is decompressing the same packets on one thread.
Each run is a process of its own with compiled kernels; its time leaves out the imports. As the host drifts,
the floor and one tile are each the median of three alternating runs, and ten tiles are held against the mean
of those three, just before, and of three just after.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import numpy as np

from benchmarks.speed.products import peak_gigabytes
from enmap_nb.formats.raw import channel_path
from enmap_nb.formats.raw import packets as raw_packets
from enmap_nb.formats.raw.plan import PLAN_NAME, read_plan
from enmap_nb.instrument.tables import nominal
from enmap_nb.scene import quality
from enmap_nb.simulate.detector import true_instrument
from testbed import ROOT, Figure
from testbed.scenes import datatakes

TILE_LINES = 1024


def simulate(folder, lines):
    tables = nominal()
    return datatakes.record(folder, true_instrument(tables, 0), datatakes.patchwork(tables, 64), lines=lines)


def floor(folder):
    """Seconds that libaec alone takes for all packets."""
    plan, seconds = read_plan(folder / PLAN_NAME), 0.0
    for channel in ("vnir", "swir"):
        parts = raw_packets.parts(len(getattr(plan, channel).wavelength), plan.columns)
        content = channel_path(folder, channel).read_bytes()
        with channel_path(folder, channel).open("rb") as stream:
            packets = list(raw_packets.scan(stream, channel))
        start = time.process_time()
        for packet in packets:
            shape = parts[packet.part].stop - parts[packet.part].start, plan.columns
            raw_packets.decompress(content[packet.offset : packet.offset + packet.size], shape)
        seconds += time.process_time() - start
    return seconds


def run(folder):
    """Wall and CPU seconds and peak memory [GB] of a fresh process."""
    command = [sys.executable, "-m", "benchmarks.speed.packets", str(folder)]
    os.sync()
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def _process(folder):
    with TemporaryDirectory(dir=folder.parent) as out, dask.config.set(num_workers=2):
        wall, cpu = time.perf_counter(), time.process_time()
        tiles = datatakes.write_l0(folder, Path(out, "l0"), TILE_LINES)
        datatakes.write_l1b(tiles, nominal(), Path(out, "l1b"), review=quality.assess)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return wall, cpu, peak_gigabytes()


def measure():
    with TemporaryDirectory() as temporary:
        run(simulate(Path(temporary, "warm"), 32))
        one = simulate(Path(temporary, "one"), TILE_LINES)
        ten = simulate(Path(temporary, "ten"), 10 * TILE_LINES)
        rounds = np.array([(floor(one), *run(one)) for _ in range(3)])
        least, wall, cpu, memory = np.median(rounds, axis=0)
        yield Figure("Decompressing one tile's packets, one thread", least, "timing", "s")
        yield Figure("Packets to L1B over that, two threads", wall / least, "timing", "times", at_most=8)
        yield Figure("The same in processor time", cpu / least, "timing", "times")
        yield Figure("Peak memory, one tile", memory, "timing", "GB", at_most=2)
        ten_wall, _, ten_memory = run(ten)
        singles = np.array([*rounds[:, 1], *(run(one)[0] for _ in range(3))])
        yield Figure("Ten tiles over one: time", ten_wall / singles.mean(), "timing", "times", at_most=11)
        yield Figure("Slowest over fastest of those six", singles.max() / singles.min(), "timing", "times")
        yield Figure("Ten tiles over one: memory", ten_memory / memory, "timing", "times", at_most=1.2)


if __name__ == "__main__":
    print(json.dumps(_process(Path(sys.argv[1]))))
