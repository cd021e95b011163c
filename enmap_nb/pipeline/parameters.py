"""All parameters of the chain, and the scenes of a `params.yaml`."""

import os
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from enmap_nb.airborne.parameters import Parameters as Airborne
from enmap_nb.analysis.parameters import Parameters as StudyArea
from enmap_nb.calibration.geometric_parameters import Parameters as Geometric
from enmap_nb.calibration.parameters import Parameters as Calibration
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.parameters import EnviParameters, OutputParameters
from enmap_nb.formats.text import read_text
from enmap_nb.l0.parameters import Parameters as L0
from enmap_nb.l1b.parameters import Parameters as L1B
from enmap_nb.l1c.parameters import Parameters as L1C
from enmap_nb.l2a.parameters import Parameters as L2A
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.settings import Section, require_utf8
from enmap_nb.settings.reading import (
    Tree,
    as_on_disk,
    expand_home,
    merge,
    parse_assignments,
    parse_yaml,
    validate,
)
from enmap_nb.simulate.onboard_parameters import Parameters as Campaign
from enmap_nb.simulate.parameters import Parameters as Simulation
from enmap_nb.validation.parameters import FieldParameters, RegistrationParameters, TrendParameters

FORMAT = 1
# The options of the command line that stand for a parameter.
OPTIONS = {"--dem": "dem.files", "--reference": "l1c.reference", "--aoi": "l1c.aoi"}
# A file that lists all these was written by `init`, and its `crs: utm` is nobody's wish.
_LISTED_BY_INIT = {"crs", "pixel_size", "grid", "resampling", "adjust", "coregister"}


class Parameters(Section):
    """One section for each level, and those that levels share."""

    simulate: Simulation = Simulation()
    l0: L0 = L0()
    l1b: L1B = L1B()
    l1c: L1C = L1C()
    l2a: L2A = L2A()
    study_area: StudyArea = StudyArea()
    airborne: Airborne = Airborne()
    calibration: Calibration = Calibration()
    campaign: Campaign = Campaign()
    geometric: Geometric = Geometric()
    dem: Dem = Dem()
    envi: EnviParameters = EnviParameters()
    output: OutputParameters = OutputParameters()
    field: FieldParameters = FieldParameters()
    trend: TrendParameters = TrendParameters()
    registration: RegistrationParameters = RegistrationParameters()

    @property
    def asks_for_crs(self) -> bool:
        """Whether `l1c.crs` was given, be it as its default."""
        return "crs" in self.l1c.model_fields_set

    def of(self, sections: Sequence[str]) -> Tree:
        """The values of some sections, as JSON types."""
        return self.model_dump(mode="json", include=set(sections))

    def changed(self) -> Tree:
        """The values that differ from the defaults, as JSON types. A CRS that is asked for counts too."""
        defaults = Parameters().model_dump(mode="json")
        if self.asks_for_crs:
            defaults["l1c"]["crs"] = None
        differences = {
            section: {name: value for name, value in values.items() if value != defaults[section][name]}
            for section, values in self.model_dump(mode="json").items()
        }
        return {section: values for section, values in differences.items() if values}

    def updated(self, section: str, **values: Any) -> "Parameters":
        """The same with other values, which are not checked, in one section."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def absolute(self, locate: Callable[[Path], Path] = Path.absolute) -> "Parameters":
        """The same, with paths that hold in any working directory."""
        return _located(self, locate)

    def files(self, sections: Sequence[str]) -> dict[str, list[Path]]:
        """The declared inputs of some sections, by parameter. Each must exist."""
        found: dict[str, list[Path]] = {}
        for name, path in _paths(self.model_dump(include=set(sections)), ""):
            require_utf8(path)
            if not path.exists():
                raise ProductError(f"{path} does not exist. Correct the parameter {name}.")
            found.setdefault(name, []).append(path)
        return found


def _located(value: Any, locate: Callable[[Path], Path]) -> Any:
    if isinstance(value, Section):
        located = {name: _located(item, locate) for name, item in value}
        return value.model_copy(update={name: located[name] for name, item in value if located[name] != item})
    if isinstance(value, list):
        return [_located(item, locate) for item in value]
    return locate(value) if isinstance(value, Path) else value


def _paths(value: Any, name: str) -> Iterator[tuple[str, Path]]:
    if isinstance(value, Path):
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _paths(item, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item, name)


@dataclass(frozen=True)
class Scene:
    """An entry under `scenes`: its `own` settings, and those with the file's other parameters merged in."""

    input: Path
    datatake: str | None
    own: Tree
    settings: Tree
    parameters: Parameters
    top: Path = Path()
    """The workspace's top folder."""


@dataclass(frozen=True)
class ParameterFile:
    """A `params.yaml`: sections that hold for all scenes, and the scenes."""

    path: Path
    settings: Tree
    scenes: dict[str, Any]
    simulates: bool = False
    """Whether the simulator makes the input of any scene."""

    @classmethod
    def read(cls, path: Path) -> "ParameterFile":
        tree = parse_yaml(read_text(path), str(path)) or {}
        if not isinstance(tree, dict):
            raise ParameterError(
                f"{path} holds no parameters. Write sections such as 'l2a:' with their values."
            )
        top = {name.casefold(): value for name, value in tree.items()}
        if str(top.pop("format", FORMAT)) != str(FORMAT):
            raise ParameterError(
                f"{path} is not of format {FORMAT}, which this release reads. Upgrade enmap-nb."
            )
        simulates = bool(top.pop("simulated", None))
        scenes = top.pop("scenes", None) or {}
        if not isinstance(scenes, dict):
            raise ParameterError(f"{path}: write each scene under 'scenes:' as 'name: {{input: path}}'.")
        settings = merge(top)
        l1c = validate(Parameters, settings, str(path)).l1c
        if l1c.crs == L1C().crs and l1c.model_fields_set >= _LISTED_BY_INIT:
            del settings["l1c"]["crs"]
        return cls(path, settings, scenes, simulates)

    def first_scene(self) -> str:
        if not self.scenes:
            raise ParameterError(f"{self.path} has no scene. Add one under 'scenes:', or set 'source'.")
        return next(iter(self.scenes))

    def scene(self, name: str) -> Scene:
        origin = f"{self.path}, scene '{name}'"
        if name not in self.scenes:
            raise ParameterError(f"{origin}: no such scene. There are: {', '.join(self.scenes) or 'none'}.")
        if re.search(r"^\.|[/\\]", name):
            raise ParameterError(
                f"{origin}: the name is that of a folder. Leave out slashes and a leading dot."
            )
        entry = merge(self.scenes[name]) if isinstance(self.scenes[name], dict) else {}
        if not entry.get("input") or not isinstance(entry["input"], str):
            raise ParameterError(f"{origin}: give the path of its order or product as 'input:'.")
        if "simulate" in entry:
            raise ParameterError(f"{origin}: 'simulate' holds for all scenes. Move it to the top level.")
        top = self.path.parent
        source, datatake = as_on_disk(top / expand_home(entry.pop("input"))), entry.pop("datatake", None)
        short = {f"l1c.{name}": entry.pop(name) for name in ("reference", "aoi") if name in entry}
        if not isinstance(entry.get("dem", {}), dict):
            short["dem.files"] = entry.pop("dem")
        own = merge(short, entry)
        settings = merge(self.settings, own)
        return Scene(source, datatake, own, settings, validate(Parameters, settings, origin), top)


def from_command_line(file: Path | None, assignments: list[str], options: Tree) -> Parameters:
    """The parameters of `--params`, then of `--set`, then of options such as `--dem`."""
    settings = ParameterFile.read(file).settings if file else {}
    return validate(Parameters, merge(settings, parse_assignments(assignments), options), "--set")


Settings = Mapping[str, Any] | Parameters | str | os.PathLike[str] | Sequence[Any] | None


def from_notebook(settings: Settings, locate: Callable[[str | os.PathLike[str]], Path]) -> Tree:
    """A notebook's `settings` as a tree.

    They are a dict, `name=value` with or without `--set`, a parameter file, or a list of those.
    """
    if settings is None or isinstance(settings, Mapping):
        return merge(settings or {})
    if isinstance(settings, Parameters):
        return settings.changed()
    if isinstance(settings, list | tuple):
        if any(item in ("--set", "--params", *OPTIONS) for item in settings):
            return _from_options(list(map(str, settings)), locate)
        return merge(*(from_notebook(item, locate) for item in settings))
    if not isinstance(settings, str | os.PathLike):
        raise ParameterError(
            f"settings: {settings!r:.60} cannot be read. "
            """Write {"l2a.aot550": 0.06} or "l2a.aot550=0.06", or name a parameter file."""
        )
    text = os.fspath(settings).strip()
    if isinstance(settings, os.PathLike) or re.fullmatch(r"(?!--)[^=]*\.(ya?ml|json)", text, re.IGNORECASE):
        return ParameterFile.read(locate(text)).settings
    if text.startswith("--"):
        words = shlex.shlex(text.replace("\\\n", " "), posix=True)
        words.whitespace_split, words.escape, words.commenters = True, "", ""  # for the paths of Windows
        try:
            return _from_options(list(words), locate)
        except ValueError:
            raise ParameterError(f"settings: a quote is not closed in {text!r}. Close it.") from None
    if re.match(r"\{|[\w.]+:\s", text):
        return from_notebook(parse_yaml(text, "settings"), locate)
    # A new assignment starts where a dotted name and `=` follow a separator.
    return merge(parse_assignments(re.split(r"[\s,;]+(?=\w+\.\w+\s*=)", text) if text else []))


def _from_options(words: list[str], locate: Callable[[str], Path]) -> Tree:
    """The command line's options, in the command line's order of rank."""
    given: dict[str, list[str]] = {option: [] for option in ("--params", "--set", *OPTIONS)}
    option = "--set"
    for word in words:
        if word.startswith("--"):
            option, _, word = word.partition("=")
            if option not in given:
                raise ParameterError(f"settings: {option} sets no parameter. Use {', '.join(given)}.")
            given[option].append(word)
        elif given[option] and (not given[option][-1] or not re.match(r"\w+\.\w+=", word)):
            given[option][-1] = f"{given[option][-1]} {word}".strip()
        else:
            given["--set"].append(word)
    return merge(
        *(ParameterFile.read(locate(file)).settings for file in given["--params"]),
        parse_assignments(given["--set"]),
        {
            name: given[option][-1] if option == "--aoi" else given[option]
            for option, name in OPTIONS.items()
            if given[option]
        },
    )
