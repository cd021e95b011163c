"""Arrays that many blocks need, such as a resampling plan: made on first use, and kept for a few tiles only.

A node of the dask graph would be made again by every picture and estimate; an array kept in the dataset
would make memory grow with the number of tiles.
"""

import pickle
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from dask.tokenize import tokenize

from enmap_nb.errors import OutputError
from enmap_nb.formats import scratch

T = TypeVar("T")


@dataclass
class _Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    value: Any = None


_slots: defaultdict[str, OrderedDict[str, _Slot]] = defaultdict(OrderedDict)
_slots_lock = threading.Lock()


class Recipe(Generic[T]):
    """A call of a pure function. It is small, and can be sent to a cluster's workers.

    The results of the function's last `kept` calls stay in memory.
    """

    def __init__(self, function: Callable[..., T], *arguments: Any, kept: int = 3) -> None:
        self.function, self.arguments, self.kept = function, arguments, kept
        self.token = tokenize(function.__qualname__, arguments)

    def __dask_tokenize__(self) -> str:
        return self.token

    def get(self) -> T:
        with _slots_lock:
            recent = _slots[self.function.__qualname__]
            slot = recent.setdefault(self.token, _Slot())
            recent.move_to_end(self.token)
            while len(recent) > self._room():
                recent.popitem(last=False)
        with slot.lock:
            if slot.value is None:
                slot.value = self._make()
            return slot.value

    def _room(self) -> int:
        return self.kept

    def _make(self) -> T:
        return self.function(*self.arguments)


class StoredRecipe(Recipe[T]):
    """For a slow function. The result waits in a scratch file while the recipe lives; only the last one that
    was read stays in memory.
    """

    _file: Path | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_file": None}  # a copy may outlive the file, or run on another machine

    def _room(self) -> int:
        return 1 if self._file else self.kept

    def _make(self) -> T:
        if self._file:
            return pickle.loads(self._file.read_bytes())
        value = super()._make()
        with suppress(OSError, OutputError):  # without room, it is made again
            file = scratch.file_of(self, "recipes")
            file.write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
            self._file = file
        return value
