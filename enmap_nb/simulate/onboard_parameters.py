"""Parameters of the simulated calibration campaign in orbit."""

from datetime import date

from pydantic import Field

from enmap_nb.settings import Section


class Parameters(Section):
    """How the simulated instrument has aged by the day of its calibration datatakes."""

    day: date = Field(date(2025, 3, 1), ge=date(2022, 4, 1), le=date(2099, 12, 31))
    """The day of the datatakes."""
    degradation: float = Field(0.04, ge=0, le=0.5)
    """The share of its response that the instrument has lost."""
    spectral_drift: float = Field(0.8, ge=-3, le=3)
    """How far its wavelengths have moved [nm]."""
    lost_pixels: int = Field(50, ge=0, le=1000)
    """Pixels that have become cold, hot, stuck or flickering."""
    lamp_ageing: float = Field(0.02, ge=0, le=0.5)
    """The share of their light that the lamps have lost."""
