"""Parameters of the calibration notebooks."""

from datetime import date
from pathlib import Path

from enmap_nb.settings import Section


class Parameters(Section):
    """The tables that a calibration starts from, and whether its result replaces them."""

    tables: Path | None = None
    """A folder of calibration tables, of which the one valid at the measurement is taken, or one file.
    Without it, the nominal tables."""
    accept: bool = False
    """Write the proposed change as a new file: into the folder `tables`, or else beside the report.
    Otherwise the change is only shown. No file of tables is ever replaced."""
    valid_from: date | None = None
    """The day (UTC) from which an accepted change holds. Without it, the time of the measurement."""
