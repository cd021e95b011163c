"""`datatake.json`: what the instrument was told to record, which says what packets to expect."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from enmap_nb.errors import ProductError
from enmap_nb.formats.text import read_text
from enmap_nb.instrument.facts import COLUMNS, FRAME_RATE

PLAN_NAME = "datatake.json"
VERSION = 1
MOST_FRAMES = 2**16  # 1900 km; EnMAP records at most 1020 km at a time

Source = Literal["earth", "shutter", "deep_space", "lamp", "led", "sun", "doped_sphere"]
GainMode = Literal["operational", "high", "low", "alternating"]
Nanometres = Annotated[float, Field(gt=0, lt=10_000)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Phase(_Record):
    """Frames that follow one another with the same source and settings."""

    source: Source
    start: float = Field(ge=-6000, le=6000)  # seconds after the datatake's start time
    frames: int = Field(ge=1)
    gain: GainMode = "operational"  # `alternating` reads even frames at high gain and odd ones at low gain
    exposure: float = Field(default=1, gt=0, le=100)  # integration time over that of Earth images


class Bands(_Record):
    """The labels of one detector's bands."""

    wavelength: list[Nanometres] = Field(min_length=1, max_length=256)
    fwhm: list[Nanometres]

    @model_validator(mode="after")
    def _one_width_each(self) -> Self:
        if len(self.fwhm) != len(self.wavelength):
            raise ValueError("wavelength and fwhm differ in length")
        return self


class Plan(_Record):
    """A datatake. Its frames are numbered from 0, through all phases."""

    format: Literal["enmap-nb raw"] = "enmap-nb raw"
    version: Literal[1] = 1
    datatake: int = Field(ge=0, lt=2**32)
    start_time: AwareDatetime = Field(
        ge=datetime(1981, 1, 1, tzinfo=UTC), lt=datetime(2100, 1, 1, tzinfo=UTC)
    )
    columns: int = Field(ge=8, le=COLUMNS)
    phases: list[Phase] = Field(min_length=1, max_length=256)
    vnir: Bands
    swir: Bands

    @model_validator(mode="after")
    def _can_be_flown(self) -> Self:
        if self.frames > MOST_FRAMES:
            raise ValueError(f"the phases have more than {MOST_FRAMES} frames")
        for phase, following in zip(self.phases, self.phases[1:]):
            if following.start < phase.start + (phase.frames - 1) / FRAME_RATE:
                raise ValueError("a phase starts before the one before it has ended")
        lit = [phase.source for phase in self.phases if phase.source != "shutter"]
        if len(set(lit)) > 1 or lit.count("earth") > 1:
            raise ValueError(
                "besides the shutter a datatake has one source, and one view of the Earth at most"
            )
        return self

    @property
    def frames(self) -> int:
        return sum(phase.frames for phase in self.phases)

    @property
    def kind(self) -> str:
        """`earth`, or the source of a calibration datatake."""
        return next((phase.source for phase in self.phases if phase.source != "shutter"), "shutter")

    @property
    def name(self) -> str:
        return f"DT{self.datatake:010d}"


def read_plan(path: Path) -> Plan:
    remedy = "Restore the file from the original datatake."
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise ProductError(f"{path} is not JSON: {error}. {remedy}") from None
    version = content.get("version") if isinstance(content, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise ProductError(f"{path} has raw format {version}, newer than {VERSION}. Update enmap-nb.")
    try:
        return Plan.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "content"
        raise ProductError(f"{path} describes no datatake ({place!r}: {first['msg']}). {remedy}") from None


def write_plan(plan: Plan, folder: Path) -> None:
    (folder / PLAN_NAME).write_bytes(plan.model_dump_json(indent=1).encode() + b"\n")
