"""Measurements through the public interface, in folders by purpose.

A command ``python -m experiments.NAME`` is a thin file here. Its code is in one of the folders.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from typing import Any

_FOLDERS = {  # of the modules that are no commands, but that scripts import as ``experiments.NAME``
    "cases": "exact",
    "discs": "learning",
    "entrants": "speed",
    "grid": "exact",
    "kalman": "exact",
    "measuring": "speed",
    "races": "speed",
    "training": "learning",
}


class _ShortNames:
    """Imports such a module from its folder, when its short name is first asked for."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, short = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == __name__ and short in _FOLDERS else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        short = module.__name__.partition(".")[2]
        sys.modules[module.__name__] = importlib.import_module(
            f".{_FOLDERS[short]}.{short}", __name__
        )


_finder: Any = _ShortNames()
sys.meta_path.append(_finder)
