"""Errors that a user can mend. A message is one line that names the file, the cause and the remedy."""


class EnmapError(Exception):
    """Base of all errors that are shown to the user as one line, without a traceback."""

    def __str__(self) -> str:
        return " ".join(super().__str__().splitlines())  # what a user typed may hold line breaks

    def _render_traceback_(self) -> list[str]:
        """What IPython and Jupyter show in place of the traceback."""
        return [f"\x1b[31m{type(self).__name__}\x1b[0m: {self}"]


class ProductError(EnmapError):
    """An input file is missing, damaged, of the wrong kind or does not fit the scene."""


class OutsideError(ProductError):
    """The study area misses the scene."""


class ParameterError(EnmapError):
    """A parameter is unknown or has a value that cannot be used."""


class OutputError(EnmapError):
    """A result cannot be written where it was asked for."""


class ProcessingError(EnmapError):
    """A level could not be completed."""


def one_line(error: Exception) -> str:
    """The place, the cause and the remedy."""
    if isinstance(error, EnmapError):
        return str(error)
    if not isinstance(error, OSError):
        return f"Unexpected {error!r}. If the input is not damaged, please report this."
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}. Check the path, its permissions and the free space."
