"""Forwards the names of earlier releases to where they live now. New code never imports from here.

Notebooks in users' workspaces import modules that have since moved. Python asks this finder last, so it
answers only for those.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

from enmap_nb.released.names import MODULES, NAMES

PACKAGE = "enmap_nb."


class _Forwarder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        has_moved = name.startswith(PACKAGE) and name.removeprefix(PACKAGE) in MODULES
        return ModuleSpec(name, self) if has_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(PACKAGE)
        home = import_module(PACKAGE + MODULES[old])
        vars(module).update(
            __doc__=f"Moved to `{home.__name__}`.",
            __all__=[name for name in vars(home) if not name.startswith("_")],
            __getattr__=partial(_forwarded, old),
        )


def _forwarded(old: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    module, _, new = NAMES.get(f"{old}:{name}", f"{MODULES[old]}:{name}").partition(":")
    return getattr(import_module(PACKAGE + module), new)


def install() -> None:
    if not any(isinstance(finder, _Forwarder) for finder in sys.meta_path):
        sys.meta_path.append(_Forwarder())
