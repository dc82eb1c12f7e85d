"""Find the model that the command line names."""

import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from torch import nn

from ..numerics.errors import first_line
from ..statespace.base_model import Model
from .estimates import load_estimates


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        sys.path.append(str(Path.cwd()))
        return importlib.import_module(source)
    sys.path.insert(0, str(Path(source).resolve().parent))  # as when it is run as a script
    spec = importlib.util.spec_from_file_location("_torchflow_model", source)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_model(reference: str, estimates: Path | None = None) -> Model:
    """Return the model at ``FILE.py:NAME`` or ``package.module:NAME``, with any estimates."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise ValueError(
            f"the model must be FILE.py:NAME or package.module:NAME, not {reference!r}."
        )
    if source.endswith(".py") and not Path(source).is_file():
        raise ValueError(f"there is no model file {source}.")
    try:
        model = getattr(_import(source), name)
        if callable(model) and not isinstance(model, nn.Module):
            model = model()
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {f.lineno}" for f in frames if Path(f.filename).name == Path(source).name]
        cause = f"{type(error).__name__}: {first_line(error)}".replace("_torchflow_model", source)
        raise ValueError(f"cannot load {reference}{''.join(lines[-1:])}: {cause}") from error
    if not isinstance(model, Model):
        raise ValueError(f"{reference} gives a {type(model).__name__}, not a StateSpaceModel.")
    if estimates:
        load_estimates(estimates, model)
    return model.eval()
