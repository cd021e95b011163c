"""The chain: which level reads what, and where its notebook lies."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enmap_nb.pipeline.parameters import Parameters

ORDER = ("raw", "l0", "l1b", "l1c", "l2a")
LEVELS = ORDER[1:]

# The sections of parameters on which a level's result depends; `dvc.yaml` lists the same.
SECTIONS = {
    "l0": ("l0",),
    "l1b": ("l1b", "dem", "output"),
    "l1c": ("l1c", "dem", "envi", "output"),
    "l2a": ("l2a", "l1c", "dem", "envi", "output"),
    "study_area": ("study_area",),
    "simulate_campaign": ("campaign", "calibration"),
    "laboratory": ("calibration",),
    "geometric": ("geometric", "dem", "calibration"),
    "field": ("field", "envi"),
    "trend": ("trend", "envi"),
    "compare": ("envi",),
    "in_orbit": ("calibration",),
    "airborne": ("airborne", "dem", "envi", "output"),
    "registration": ("registration", "envi"),
}


def reads(level: str, parameters: "Parameters") -> tuple[str, ...]:
    """The levels of product that `level` takes."""
    if level == "l2a" and not parameters.l1c.orthorectify:
        return ("l1b", "l1c")
    l1c = parameters.l1c
    is_clipped = l1c.aoi is not None and l1c.aoi_margin == 0
    if level == "l1c" and (
        is_clipped or l1c.reference or l1c.grid or l1c.pixel_size or l1c.crs != type(l1c)().crs
    ):
        return ("l1b", "l1c")  # an order that is on a map already is co-registered, or brought to another
    return (ORDER[ORDER.index(level) - 1],)


def route(start: str, to: str, parameters: "Parameters") -> list[str]:
    """The levels that a product of level `start` passes through, up to `to`."""
    passed = []
    for level in LEVELS[: LEVELS.index(to) + 1]:
        if start in reads(level, parameters) and (level != "l1c" or parameters.l1c.orthorectify):
            passed.append(start := level)
    return passed


def tile_name(tile: int) -> str:
    """The folder of a tile."""
    return f"{tile:03d}"


def shipped(name: str) -> Path:
    """A file or folder that lies at the top of the repository, and inside the package once installed."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "workspace" / name
    return installed if installed.exists() else package.parent / name


def notebook_name(notebook: Path) -> str:
    """`04_l2a.ipynb` is called `l2a`."""
    return notebook.stem.lstrip("0123456789_")


def notebooks(folder: Path | None = None) -> dict[str, Path]:
    """The notebooks in a folder and its subfolders, by name; by default those that ship."""
    folder = folder or shipped("notebooks")
    found = sorted([*folder.glob("*.ipynb"), *folder.glob("[!.]*/*.ipynb")])
    return {notebook_name(path): path for path in found}
