"""The base of every section of parameters, such as `l2a` in `params.yaml`."""

import os
import sys
from pathlib import Path

import platformdirs
from pydantic import BaseModel, ConfigDict

from enmap_nb.errors import ProductError


class Section(BaseModel):
    """Holds each parameter's default, check and description (the string below the field).

    Fields of type `Path` are declared inputs: the pipeline checks that they exist and records their
    checksums. Modules that define a section import nothing heavy, so that checking parameters is instant.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False, validate_default=True
    )


def cache_folder() -> Path:
    """`$ENMAP_NB_CACHE`, or the platform's cache folder."""
    return Path(os.environ.get("ENMAP_NB_CACHE") or platformdirs.user_cache_dir("enmap-nb"))


def is_utf8(path: str | os.PathLike[str]) -> bool:
    """Python keeps the bytes of a name that are not UTF-8 as lone surrogates."""
    return not any("\ud800" <= character <= "\udfff" for character in os.fspath(path))


def require_utf8(path: str | os.PathLike[str]) -> None:
    """Refuse a path that GDAL, netCDF and the reports cannot take."""
    if sys.getfilesystemencoding() == "ascii" and not os.fspath(path).isascii():
        raise ProductError(f"{path} is not ASCII, which is all that this locale knows. Set PYTHONUTF8=1.")
    for form in (os.path.abspath(path), os.path.realpath(path)):  # noqa: PTH100
        if not is_utf8(form):
            shown = os.fsencode(form).decode(errors="backslashreplace")
            raise ProductError(
                f"{shown} has a name that is not UTF-8, such as one in Latin-1. "
                "Rename it, for example with 'convmv -f latin1 -t utf8 --notest'."
            )
