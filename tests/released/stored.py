"""What release 0.1.0 wrote of a simulated scene of 32 × 32 pixels; see `record.py`."""

import tarfile
from pathlib import Path

HERE = Path(__file__).parent


def unpack(folder):
    """`work` is its workspace after `dvc repro`, and `contents.json` says what it read in each product."""
    with tarfile.open(HERE / "0.1.0.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder
