"""The parameters' definitions as a commented `params.yaml` and as a page of the manual."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from enmap_nb.pipeline.parameters import FORMAT, Parameters

HEADER = f"""\
format: {FORMAT}

# One entry a scene, whatever level it starts at. Besides `input` an entry may give `dem`, `reference`, `aoi`,
# `datatake` (if its order holds several) and any section below, which then holds for this scene alone.
"""


def params_yaml(scenes: Mapping[str, Any], simulated: list[str]) -> str:
    """The text of a workspace's `params.yaml`, with every parameter at its default."""
    text = HEADER + _dump({"scenes": dict(scenes)})
    text += "\n# The scenes whose raw data the simulator makes.\n" + _dump(
        {"simulated": simulated}, flow=None
    )
    for section, fields in _sections():
        text += f"\n{section}:\n"
        for name, default, schema in fields:
            comment = textwrap.fill(_description(schema), 106, initial_indent="# ", subsequent_indent="# ")
            value = _dump([default], flow=True).strip()[1:-1]
            text += textwrap.indent(f"{comment}\n{name}: {value}\n", "  ")
    return text


def reference_page() -> str:
    """The text of `docs/parameters.md`."""
    lines = [
        "# Parameters",
        "",
        "Set them in `params.yaml`, with `--set NAME=VALUE`, or in a notebook's `settings`",
        "([how](pipeline.md#parameters)). `make docs` writes this page from their definitions.",
    ]
    for section, fields in _sections():
        lines += ["", f"## {section}", "", "| Name | Default | Values | Meaning |", "|---|---|---|---|"]
        for name, default, schema in fields:
            shown = json.dumps(default, ensure_ascii=False).strip('"')
            lines.append(f"| `{section}.{name}` | `{shown}` | {_values(schema)} | {_description(schema)} |")
    return "\n".join(lines) + "\n"


def _sections() -> Iterator[tuple[str, list[tuple[str, Any, dict[str, Any]]]]]:
    for section, values in Parameters():
        schemas = values.model_json_schema()["properties"]
        yield (
            section,
            [(name, value, schemas[name]) for name, value in values.model_dump(mode="json").items()],
        )


def _description(schema: Mapping[str, Any]) -> str:
    return " ".join(schema["description"].split())


def _values(schema: Mapping[str, Any]) -> str:
    return " or ".join(_kind({**schema, **choice}) for choice in schema.get("anyOf", [{}]))


def _kind(schema: Mapping[str, Any]) -> str:
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{word}`" for word in schema.get("enum", [schema.get("const")]))
    kind = schema.get("format", schema.get("type"))
    if kind == "array":
        return f"list of {_values(schema['items'])}" if "items" in schema else "list"
    if kind in ("number", "integer"):
        signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
        limits = ", ".join(f"{sign} {schema[key]:g}" for key, sign in signs.items() if key in schema)
        return f"{kind} {limits}".strip()
    return {"boolean": "`true`, `false`", "string": "text", "null": "`null`"}.get(kind, str(kind))


def _dump(value: object, flow: bool | None = False) -> str:
    return yaml.safe_dump(value, sort_keys=False, allow_unicode=True, default_flow_style=flow, width=1000)
