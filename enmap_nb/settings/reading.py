"""Turns what users type, in `params.yaml` or after `--set`, into checked parameters."""

import os
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin
from unicodedata import normalize

import yaml
from pydantic import BaseModel, ValidationError

from enmap_nb.errors import ParameterError
from enmap_nb.settings import is_utf8, require_utf8

MAX_DEPTH = 20  # a scene's list of files lies five deep
MAX_VALUES = 100_000

Tree = dict[str, Any]
M = TypeVar("M", bound=BaseModel)


class _Loader(yaml.BaseLoader):
    """Keeps every value as text, for the parameter's own type to read: YAML takes 010 for 8."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value).casefold() in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value).casefold())
        mapping = super().construct_mapping(node, deep)
        inherited = mapping.pop("<<", {})
        parents = inherited if isinstance(inherited, list) else [inherited]
        if not all(isinstance(parent, dict) for parent in parents):
            raise yaml.MarkedYAMLError(
                problem="'<<' takes sections, as in '<<: *a' or '<<: [*a, *b]'", problem_mark=node.start_mark
            )
        return {key: value for part in (*reversed(parents), mapping) for key, value in part.items()}


def _check_size(text: str, origin: str) -> None:
    """Measure the tree, with its aliases written out, before anything walks it by recursion."""
    anchors: dict[str, tuple[int, int]] = {}
    unfinished: list[list[Any]] = [[None, 0, 0]]  # of each open list or mapping: anchor, depth, values
    for event in yaml.parse(text, _Loader):
        anchor, depth, values = getattr(event, "anchor", None), 0, 1
        if isinstance(event, yaml.CollectionStartEvent):
            unfinished.append([anchor, 0, 0])
            anchor = None
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, depth, values = unfinished.pop()
            depth += 1
        elif isinstance(event, yaml.AliasEvent):
            anchor, (depth, values) = None, anchors.get(str(anchor), (0, 1))
        if anchor:
            anchors[anchor] = depth, values
        unfinished[-1][1:] = max(unfinished[-1][1], depth), unfinished[-1][2] + values
        if len(unfinished) - 1 + depth > MAX_DEPTH or unfinished[-1][2] > MAX_VALUES:
            raise ParameterError(
                f"{origin} is nested more than {MAX_DEPTH} deep or holds more than {MAX_VALUES} values, "
                "which is over the limit. Write sections such as 'l2a:' with their values."
            )


def parse_yaml(text: str, origin: str) -> Any:
    """Nested dicts, lists and strings."""
    # Text that is copied from a web page has no-break spaces, and that from a README its fence.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0+", lambda spaces: " " * len(spaces[0]), text)
    text = re.sub(r"(?m)^```\w*$", "", text)
    try:
        _check_size(text, origin)
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{origin}, line {mark.line + 1}" if mark else origin
        problem = getattr(error, "problem", None) or "it is not text"
        raise ParameterError(
            f"{place}: {problem}. Write 'name: value' once each, indent with spaces, "
            "and put Windows paths in single quotes."
        ) from None


def parse_assignments(assignments: list[str]) -> Tree:
    """`["l2a.aot550=0.06"]` to `{"l2a.aot550": "0.06"}`; a value in brackets is a list."""
    settings = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise ParameterError(f"--set {assignment}: no value. Write it as --set l2a.aot550=0.06.")
        value = value.strip()
        if len(value) > 1 and value[0] == value[-1] in "'\"" and value[0] not in value[1:-1]:
            value = value[1:-1]  # quotes that no shell has taken off
        is_list = value.startswith("[") and value.endswith("]")
        settings[name.strip()] = parse_yaml(value, f"--set {name}") if is_list else value
    return settings


def merge(*trees: Mapping[str, Any]) -> Tree:
    """Later trees win. Names may be dotted, and their letter case does not count."""
    merged: Tree = {}
    for tree in trees:
        for name, value in tree.items():
            if str(name).count(".") > MAX_DEPTH:
                raise ParameterError(f"'{name:.40}...' is no parameter. Write a name such as l2a.aot550.")
            head, _, rest = str(name).strip().casefold().partition(".")
            value = value.tolist() if hasattr(value, "tolist") else value
            if rest:
                value = {rest: value}
            if isinstance(value, Mapping):
                earlier = merged.get(head)
                value = merge(earlier if isinstance(earlier, dict) else {}, value)
            elif value in ("", None) and isinstance(merged.get(head), dict):
                continue  # a section's heading with nothing under it
            merged[head] = value
    return merged


def validate(model: type[M], tree: Tree, origin: str) -> M:
    """The checked model, or a one-line error that names `origin` and the parameter."""
    known = list(names(model))
    try:
        return model.model_validate(_tidy(model, tree, "", known, origin))
    except ValidationError as error:
        raise ParameterError(f"{origin}: {_explain(error, known)}") from None


def names(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """The dotted name of every parameter."""
    for name, field in model.model_fields.items():
        if section := section_type(field.annotation):
            yield from names(section, f"{prefix}{name}.")
        else:
            yield prefix + name


def section_type(annotation: Any) -> type[BaseModel] | None:
    """The annotation itself if it is a section of parameters."""
    return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None


def _tidy(model: type[BaseModel], tree: Tree, prefix: str, known: list[str], origin: str) -> Tree:
    tidy = {}
    for name, value in tree.items():
        if name not in model.model_fields:
            while isinstance(value, dict) and value:
                below, value = next(iter(value.items()))
                name = f"{name}.{below}"
            nearest = _nearest(prefix + name, known)
            raise ParameterError(f"{origin}: unknown parameter '{prefix}{name}'. Did you mean '{nearest}'?")
        annotation = model.model_fields[name].annotation
        section = section_type(annotation)
        if section is None:
            tidy[name] = _value(value, annotation)
        elif isinstance(value, dict):
            tidy[name] = _tidy(section, value, f"{prefix}{name}.", known, origin)
        elif value not in ("", None):
            example = next(names(section, f"{prefix}{name}."))
            raise ParameterError(
                f"{origin}: '{prefix}{name}' is a section. Set its parts, such as '{example}'."
            )
    return tidy


def _nearest(name: str, known: list[str]) -> str:
    misplaced = [other for other in known if other.rpartition(".")[2] == name.rpartition(".")[2]]
    return get_close_matches(name, misplaced or known, n=1, cutoff=0)[0]


def _value(value: Any, annotation: Any) -> Any:
    """Accept other letter case, a decimal comma, and one item for a list."""
    accepted = list(_leaves(annotation))
    if isinstance(value, list) or (isinstance(value, tuple) and list in accepted[:1]):
        return [
            _value(item, get_args(annotation)[0] if list in accepted[:1] else annotation) for item in value
        ]
    if value is None and list in accepted[:1] and NoneType not in accepted:
        return []
    if isinstance(value, str):
        words = {word.casefold(): word for word in accepted if isinstance(word, str)}
        if (word := normalize("NFKC", value).casefold()) in words:
            value = words[word]
        elif value.casefold() in ("", "null", "none", "~") and (NoneType in accepted or list in accepted):
            return None if NoneType in accepted else []
        elif float in accepted and re.fullmatch(r"(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?\d+,\d+", value):
            value = value.replace(",", ".")  # 1,500 stays an error: it has two readings
    if Path in accepted and str not in accepted and isinstance(value, str | os.PathLike):
        if "\0" in os.fspath(value):
            raise ParameterError(f"{os.fspath(value)!r} is no path. Leave out its control characters.")
        if os.fspath(value).startswith("~") or not os.fspath(value).isascii():
            value = as_on_disk(expand_home(value))
        if not is_utf8(value):
            require_utf8(value)
    return [value] if list in accepted[:1] and value is not None else value


def expand_home(path: str | os.PathLike[str]) -> Path:
    """`~` as the home folder. The `~name` of an unknown user stays, as in a shell."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        return Path(path)


def as_on_disk(path: Path) -> Path:
    """macOS stores an accent as a character of its own, so a name may be typed in another form."""
    forms = (path, Path(normalize("NFC", str(path))), Path(normalize("NFD", str(path))))
    return next(filter(os.path.exists, forms), path)


def _leaves(annotation: Any) -> Iterator[Any]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from arguments
    elif origin is None:
        yield annotation
    else:
        if origin is list:
            yield list
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _leaves(argument)


def _explain(error: ValidationError, known: list[str]) -> str:
    reasons: dict[str, list[str]] = {}
    for problem in error.errors():
        parts = [str(part) for part in problem["loc"]]
        prefixes = [".".join(parts[:end]) for end in range(len(parts), 0, -1)]
        name = next((prefix for prefix in prefixes if prefix in known), None)
        subject = f"{name} = {problem['input']!r}" if name else ".".join(parts)
        reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").split(", unable to")[0]
        reasons.setdefault(subject, []).append(reason.rstrip("."))
    subject, why = next(iter(reasons.items()))
    return f"{subject}: {', or '.join(dict.fromkeys(why))}."
