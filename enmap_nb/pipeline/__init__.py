"""Runs the notebooks: parameters, jobs, reports and workspaces."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enmap_nb.pipeline.job import Job

__all__ = ["Job"]

# The command line tells its notebooks through these.
SCHEDULER = "ENMAP_NB_SCHEDULER"
HEADLESS = "ENMAP_NB_HEADLESS"
TERMINAL = "ENMAP_NB_TERMINAL"


def __getattr__(name: str) -> object:
    # The command line uses this package too, and must not load the plotting libraries.
    if name == "Job":
        from enmap_nb.pipeline.job import Job

        return Job
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
