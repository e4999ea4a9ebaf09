"""The `models` command."""

from __future__ import annotations

import inspect
import textwrap
from argparse import Namespace
from dataclasses import MISSING
from typing import Any

import chebeq
from chebeq._cli.models import find_model, installed
from chebeq._files.table import Table, as_json
from chebeq._model.model import parameter_fields
from chebeq._model.trace import trace


def list_models(a: Namespace) -> int:
    listing = {
        name: _described(model) for name, model in ({a.model: find_model(a.model)} if a.model else installed()).items()
    }
    if a.json:
        print(as_json(listing), end="")
        return 0
    for name, facts in listing.items():
        lists = [f"{key}: {', '.join(facts[key])}" for key in ("states", "calibrations", "outputs") if facts[key]]
        rows = [(parameter, *own.values()) for parameter, own in facts["parameters"].items()]
        print(
            f"{name} ({facts['class']})",
            *(
                textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    ")
                for text in (facts["about"], *lists)
            ),
            sep="\n",
        )
        print(textwrap.indent(str(Table("", ("parameter", "default", "meaning"), rows)), "  "), end="\n\n")
    return 0


def _described(model: type[chebeq.Model]) -> dict[str, Any]:
    fields = parameter_fields(model)
    defaults = {name: None if field.default is MISSING else field.default for name, field in fields.items()}
    system = None if None in defaults.values() else trace(model())
    return {
        "class": model.__name__,
        "about": " ".join((inspect.getdoc(model) or "").split()),
        "states": [*system.states, *system.chains] if system else [],
        "calibrations": list(model.calibrations),
        "outputs": list(system.outputs if system else ()),
        "parameters": {
            name: {"default": defaults[name], "meaning": f.metadata.get("meaning", "")} for name, f in fields.items()
        },
    }
