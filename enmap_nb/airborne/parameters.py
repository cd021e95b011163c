"""The `airborne` section."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from enmap_nb.settings import Section

ConventionName = Literal["parge", "arinc705"]


class Parameters(Section):
    crs: str = "utm"
    """The map of the product and the control points: `utm` (the line's zone) or a code like `EPSG:32606`."""

    pixel_size: float | None = Field(None, gt=0)
    """Size of a map pixel [m]. By default that of the coarser camera."""

    convention: ConventionName = "parge"
    """How the navigation's angles and the boresight are meant; `docs/airborne.md` draws both conventions."""

    height_datum: Literal["ellipsoid", "geoid"] = "ellipsoid"
    """What the heights of the navigation and of the control points are measured from."""

    vnir_boresight: tuple[float, float, float] | None = None
    """The VNIR camera's roll, pitch and heading offsets [degree]. By default they are estimated from control
    points or `reference`, and are zero without either."""

    reference: list[Path] = Field(default=[])
    """Orthoimages that give the VNIR camera's boresight where there are no control points."""

    method: Literal["ransac", "estimate"] = "ransac"
    """How false matches between the cameras are removed. `estimate` drops the worst one at a time."""

    threshold: float = Field(2.0, gt=0)
    """A match further than this from the fitted sensor model is false [m]."""
