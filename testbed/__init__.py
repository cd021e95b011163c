"""Scenes with a known answer and their scores, which the tests and the benchmarks share."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

ROOT = Path(__file__).resolve().parent.parent


def real_data() -> Path:
    return Path(os.environ.get("ENMAP_NB_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()


@dataclass(frozen=True)
class Figure:
    """One measured number, with the bar that it is held to, if any."""

    what: str
    value: float
    evidence: Literal["real", "model", "simulation", "timing"]
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )
