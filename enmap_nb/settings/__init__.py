"""The base of every section of parameters, such as `l2a` in `params.yaml`."""

import os
from pathlib import Path

import platformdirs
from pydantic import BaseModel, ConfigDict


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
