"""Judges any product, independently of the processor that made it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enmap_nb.validation.distortion import measure_distortion

__all__ = ["measure_distortion"]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that checking parameters does not pay for SciPy and OpenCV.
    if name == "measure_distortion":
        from enmap_nb.validation import distortion

        return distortion.measure_distortion
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
