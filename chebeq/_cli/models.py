"""Finding a model by its name or file, and setting its parameters."""

from __future__ import annotations

import argparse
import dataclasses
import importlib.util
import inspect
import sys
import traceback
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from chebeq._cli.arguments import assignments
from chebeq._errors import InputError
from chebeq._files.parameter_file import read_parameters
from chebeq._files.parameters import matching, typed
from chebeq._model.model import Model, parameter_fields
from chebeq._names import as_in_code

USER_MODULE = "_chebeq_user_model"


def installed() -> dict[str, type[Model]]:
    return {point.name: point.load() for point in sorted(entry_points(group="chebeq.models"), key=lambda p: p.name)}


def find_model(name: str) -> type[Model]:
    """An installed model's name, FILE.py, or FILE.py:CLASS."""
    path, _, wanted = name.rpartition(":") if ".py:" in name else (name, "", "")
    if not path.lower().endswith(".py"):
        points = {point.name: point for point in entry_points(group="chebeq.models")}
        return points[matching("model", name, sorted(points))].load()
    found = _models_in(Path(path))
    if wanted:
        return found[matching(f"model in {path} called", wanted, found)]
    own = [model for model in found.values() if model.__module__ == USER_MODULE] or list(found.values())
    if not own:
        raise InputError(f"{path} defines no model. It needs a subclass of chebeq.Model.")
    if len(own) > 1:
        raise InputError(
            f"{path} defines {', '.join(m.__name__ for m in own)}. Choose one, as in {path}:{own[0].__name__}."
        )
    return own[0]


def _models_in(path: Path) -> dict[str, type[Model]]:
    spec = importlib.util.spec_from_file_location(USER_MODULE, path.resolve())
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {path}. Check the path, or run `chebeq models` for the installed models.")
    module = sys.modules[USER_MODULE] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == spec.origin]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise InputError(
            f"{place}: {'' if isinstance(error, InputError) else f'{type(error).__name__}: '}{error}"
        ) from error
    classes = {name: item for name, item in vars(module).items() if inspect.isclass(item)}
    return {name: item for name, item in classes.items() if issubclass(item, Model) and item is not Model}


def build_model(arguments: argparse.Namespace) -> Model:
    """The calibration, then the file, then --set, each overriding the last."""
    model = find_model(arguments.model)
    values: dict[str, Any] = {}
    if arguments.calibration:
        calibration = model.calibrations[matching("calibration", arguments.calibration, model.calibrations)]
        values |= {as_in_code(name): value for name, value in calibration.items()}
    if arguments.params:
        values |= read_parameters(model, arguments.params)
    values |= typed(model, [pair for text in arguments.set for pair in assignments(text, "--set")], "--set")
    for name, field in parameter_fields(model).items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"The parameter {name} has no default. Give it with --set {name}=VALUE.")
    return model(**values)
