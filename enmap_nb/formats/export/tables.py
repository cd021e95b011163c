"""Tables as CSV or Parquet."""

import re
from pathlib import Path

import pandas as pd

# A spreadsheet would run a cell that starts with one of these.
_FORMULA = r"^(?=\s*[=+\-@]|[\t\r])"


def write(table: pd.DataFrame, path: Path, kind: str) -> None:
    """In CSV, text that a spreadsheet would take for a formula gets an apostrophe before it."""
    if any(table.index.names):
        table = table.reset_index()
    if kind == "parquet":
        table.to_parquet(path, index=False)
        return
    table = table.copy(deep=False)
    for name in table.columns:
        if table[name].dtype.kind in "OT":
            table[name] = table[name].map({value: _as_text(value) for value in table[name].dropna().unique()})
    table.columns = [_as_text(name) for name in table.columns]
    table.to_csv(
        path, index=False, float_format="%.7g", date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n"
    )


def _as_text(value: object) -> object:
    return re.sub(_FORMULA, "'", value) if isinstance(value, str) else value
