"""HoloViews views of datasets and results."""

from enmap_nb.plots.analysis import place_spectra, series
from enmap_nb.plots.charts import COLOURS, curves, spectra, table
from enmap_nb.plots.images import TRUE_COLOUR, before_after, composite, flags, image

__all__ = [
    "COLOURS",
    "TRUE_COLOUR",
    "before_after",
    "composite",
    "curves",
    "flags",
    "image",
    "place_spectra",
    "series",
    "spectra",
    "table",
]
