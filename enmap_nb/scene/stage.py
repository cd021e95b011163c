"""What all stages share: they take a tile or a datatake, check their arguments, and record them.

A datatake is a list of tiles, sorted by number. A stage never changes its input.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import update_wrapper
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Protocol, overload

import xarray as xr

from enmap_nb import portable, records
from enmap_nb.errors import ParameterError
from enmap_nb.records import ARGUMENTS, STAGES
from enmap_nb.settings import Section, reading

P = ParamSpec("P")
Datatake = list[xr.Dataset]


class Stage(Protocol[P]):
    @overload
    def __call__(self, tiles: xr.Dataset, /, *args: P.args, **kwargs: P.kwargs) -> xr.Dataset: ...
    @overload
    def __call__(self, tiles: Sequence[xr.Dataset], /, *args: P.args, **kwargs: P.kwargs) -> Datatake: ...


def stage(
    level: str, section: type[Section], *, after: str | None = None
) -> Callable[[Callable[Concatenate[Datatake, P], Datatake]], Stage[P]]:
    """Make a stage of a function from a datatake to a datatake.

    Arguments that are named like parameters of `section` are checked as those are, and recorded as
    `<level>.<name>`. Tiles must have passed the stage `after`, and not yet this one.
    """

    def decorate(function: Callable[Concatenate[Datatake, P], Datatake]) -> Stage[P]:
        signature, name = inspect.signature(function), f"{level}.{function.__name__}"

        def run(tiles: xr.Dataset | Sequence[xr.Dataset], /, *args: Any, **kwargs: Any) -> Any:
            datatake = as_datatake(tiles, name)
            _check_order(datatake, name, after and f"{level}.{after}")
            if unknown := {key: kwargs[key] for key in kwargs if key not in signature.parameters}:
                checked(section, unknown, name)
                raise ParameterError(
                    f"{name} does not take '{next(iter(unknown))}'. Give it to its own stage."
                )
            call = signature.bind(datatake, *args, **kwargs)
            call.apply_defaults()
            given = {key: value for key, value in call.arguments.items() if key in section.model_fields}
            values = checked(section, given, name)
            call.arguments.update({key: getattr(values, key) for key in given})
            used = recorded(level, values, given)
            done = [
                portable.prepare(
                    with_arguments(records.record(tile, **{STAGES: [*stages_of(tile), name]}), used)
                )
                for tile in function(*call.args, **call.kwargs)
            ]
            return done[0] if isinstance(tiles, xr.Dataset) and len(done) == 1 else done

        return update_wrapper(run, function)  # type: ignore[return-value]

    return decorate


def as_datatake(tiles: xr.Dataset | Sequence[xr.Dataset], caller: str) -> Datatake:
    """One tile or several as a list, or an error for anything else."""
    datatake = list(tiles) if isinstance(tiles, list | tuple) else [tiles]
    if not datatake or not all(isinstance(tile, xr.Dataset) for tile in datatake):
        raise ParameterError(
            f"{caller} takes a tile (an xarray.Dataset) or a list of tiles, and got {type(tiles).__name__}. "
            "Make one with enmap_nb.open_product or enmap_nb.make_tile."
        )
    return [portable.restore(tile) for tile in datatake]  # type: ignore[arg-type]


def checked(section: type[reading.M], given: Mapping[str, Any], caller: str) -> reading.M:
    """Keyword arguments as a section of parameters, or an error that names the one that is wrong."""
    plain = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in given.items()}
    return reading.validate(section, plain, caller)


def recorded(level: str, values: Section, names: Iterable[str] | None = None) -> dict[str, Any]:
    """Parameters by dotted name. Files go by their names, so that a product tells nothing of folders."""
    entries = values.model_dump(mode="json", include=None if names is None else set(names))
    for key in entries:
        value = getattr(values, key)
        if paths := [
            path for path in (value if isinstance(value, list) else [value]) if isinstance(path, Path)
        ]:
            entries[key] = [path.name for path in paths]
    return {f"{level}.{key}": value for key, value in entries.items()}


def with_arguments(tile: xr.Dataset, used: Mapping[str, Any]) -> xr.Dataset:
    """Record arguments by dotted name; the writer makes them the product's `parameters`."""
    return records.record(tile, **{ARGUMENTS: {**arguments_of(tile), **used}})


def arguments_of(tile: xr.Dataset) -> dict[str, Any]:
    return dict(records.provenance(tile).get(ARGUMENTS, {}))


def stages_of(tile: xr.Dataset) -> list[str]:
    return list(records.provenance(tile).get(STAGES, []))


def _check_order(datatake: Datatake, name: str, after: str | None) -> None:
    for passed in map(stages_of, datatake):
        if name in passed:
            raise ParameterError(f"{name} was applied to this tile already. Give it the tile from before.")
        if after and after not in passed:
            raise ParameterError(f"{name} needs the result of {after}. Call that first.")
