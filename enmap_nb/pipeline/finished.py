"""The record of a level's finished runs, by which a rerun knows what is done."""

import json
import shutil
from pathlib import Path

from enmap_nb.pipeline.checksums import files_of, sample
from enmap_nb.pipeline.publish import REPORTS, WORK

FORMAT = 1
# Without its page and its metrics a level is not done; its log and notebook may go.
_NEEDED = (".html", ".json")


class Record:
    """`.enmap-nb/<level>.json` in a datatake's folder. Runs go by their fingerprint; the latest is last.

    runs : the folders that each run wrote
    outputs : the size and a sample of each file that it wrote
    """

    def __init__(self, folder: Path, level: str) -> None:
        self._folder, self._level = folder, level
        self.runs: dict[str, list[str]] = {}
        self.outputs: dict[str, dict[str, list[int | str]]] = {}
        try:
            stored = json.loads((folder / WORK / f"{level}.json").read_text(encoding="utf-8"))
            if stored["format"] == FORMAT:
                self.runs, self.outputs = dict(stored["runs"]), dict(stored.get("outputs", {}))
        except (OSError, ValueError, KeyError, TypeError):
            pass  # Nothing is known to be done.

    def is_done(self, fingerprint: str) -> bool:
        """Whether this run was made, and its products and report are still as it left them."""
        outputs = self.outputs.get(fingerprint)
        return bool(outputs and self.runs.get(fingerprint)) and not self._differing(fingerprint)

    def edited(self, fingerprint: str) -> list[Path]:
        """The products' files that somebody has changed. One that is missing or cut off is only damaged."""
        return [
            file
            for file, size in self._differing(fingerprint)
            if file.parent.name != REPORTS and file.is_file() and file.stat().st_size >= size
        ]

    def _differing(self, fingerprint: str) -> list[tuple[Path, int]]:
        differing = []
        for name, (size, hashed) in self.outputs.get(fingerprint, {}).items():
            file = self._folder / name
            # A later order has moved the report to `<level>.tiles-001-003.html`.
            moved = file.parent.glob(f"{file.stem}.tiles-*{file.suffix}") if name.startswith(REPORTS) else []
            if not any(one.is_file() and sample(one) == (size, hashed) for one in (file, *moved)):
                differing.append((file, int(size)))
        return differing

    def add(self, fingerprint: str, staged: Path, *, alone: bool) -> None:
        """Put the record with one more run into that run's `staged` folder.

        alone : the run replaces all earlier tiles, and not only those with its numbers
        """
        level = self._level
        entries = sorted(entry.name for entry in (staged / level).glob("[!.]*"))
        files = [*files_of([staged / level]), *(staged / REPORTS / f"{level}{suffix}" for suffix in _NEEDED)]
        written = {file.relative_to(staged).as_posix(): sample(file) for file in files if file.exists()}
        earlier = {} if alone else self.runs
        kept = {key: [name for name in names if name not in entries] for key, names in earlier.items()}
        if earlier and (others := list(kept.values())[-1]):
            # The tiles of an earlier order stay, and so does their report.
            for file in (self._folder / REPORTS).glob(f"{level}.*"):
                if file.stem == level:
                    name = f"{level}.tiles-{others[0]}-{others[-1]}{file.suffix}"
                    shutil.copy(file, staged / REPORTS / name)
        runs = {key: names for key, names in earlier.items() if kept[key] == names}
        outputs = {key: self.outputs[key] for key in runs if key in self.outputs}
        record = {
            "format": FORMAT,
            "runs": {**runs, fingerprint: entries},
            "outputs": {**outputs, fingerprint: written},
        }
        (staged / WORK).mkdir()
        (staged / WORK / f"{level}.json").write_text(json.dumps(record), encoding="utf-8")
