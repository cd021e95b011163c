"""The section `geometric`, of the notebook that calibrates the lines of sight in orbit."""

from pathlib import Path

from pydantic import Field

from enmap_nb.settings import Section


class Parameters(Section):
    reference: list[Path] = Field(default=[])
    """Orthoimages of superior accuracy that cover the scenes, as for `l1c.reference`. Required."""

    attitude_error: float = Field(1.0, gt=0, le=300)
    """The least error [″, one sigma] of a scene's attitude and reference together; 1″ is 3 m. If the scenes
    scatter more, their scatter is taken."""
