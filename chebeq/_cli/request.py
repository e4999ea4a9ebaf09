"""What the flags ask for, in the terms of the library and of the model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from chebeq._cli import arguments as parse
from chebeq._cli.models import build_model
from chebeq._errors import InputError
from chebeq._files.parameters import converted, matching, number
from chebeq._files.targets_file import named_numbers, read_targets
from chebeq._model.model import parameter_fields
from chebeq._model.system import System
from chebeq._model.trace import trace
from chebeq._study.quantities import quantity_named


class Request:
    """A name may be typed as a terminal without Greek letters prints it, such as mu for μ."""

    def __init__(self, flags: Namespace) -> None:
        self._flags, self.model = flags, build_model(flags)

    @cached_property
    def _system(self) -> System:
        return trace(self.model)

    @property
    def outputs(self) -> list[str] | None:
        names = parse.names(self._flags.outputs)
        return names and [_meant(name, self._system.outputs) for name in names]

    @property
    def problem(self) -> dict[str, Any]:
        given = {"domain": self._flags.domain, "region": self._flags.region}
        return {key: self._by_state(parse.ranges(texts, f"--{key}"), f"--{key}") for key, texts in given.items()}

    @property
    def accuracy(self) -> dict[str, Any]:
        a = self._flags
        limit = {"max_memory": 1e9 * number(a.max_memory, "--max-memory")} if a.max_memory else {}
        limit |= {"max_work": number(a.max_work, "--max-work")} if a.max_work else {}
        return {"tol": a.tol and number(a.tol, "--tol"), "grid": parse.grid(a.grid), **limit, **self.problem}

    @property
    def swept(self) -> dict[str, list[Any]]:
        fields, values = parameter_fields(self.model), dict[str, list[Any]]()
        for given, texts in parse.swept(self._flags.vary).items():
            name = matching(f"{type(self.model).__name__} parameter", given, fields)
            if name in values:
                raise InputError(f"--vary gives {name} twice. Keep one.")
            values[name] = [converted(fields[name], text, "--vary") for text in texts]
        return values

    @property
    def free(self) -> dict[str, Any]:
        fields, ranges = parameter_fields(self.model), dict[str, Any]()
        for given, ends in parse.free(self._flags.free):
            name = matching(f"{type(self.model).__name__} parameter", given, fields)
            if name in ranges:
                raise InputError(f"--free gives {name} twice. Keep one.")
            ranges[name] = ends
        return ranges

    @property
    def targets(self) -> tuple[dict[str, float], dict[str, float]]:
        """The targets and their weights. The flags override the file."""
        a = self._flags
        if not (a.target or a.targets):
            raise InputError('Give a target, as in --target "mean(r)=0.01", or a file of them with --targets.')
        targets, weights = read_targets(a.targets) if a.targets else ([], [])
        flagged = [pair for text in a.target for pair in named_numbers(text, "--target")]
        weighted = [pair for text in a.weight for pair in named_numbers(text, "--weight")]
        return (
            self._by_target(targets, a.targets) | self._by_target(flagged, "--target"),
            self._by_target(weights, a.targets) | self._by_target(weighted, "--weight"),
        )

    def _by_target(self, pairs: list[tuple[str, float]], source: str) -> dict[str, float]:
        found = {}
        for text, value in pairs:
            if (name := str(quantity_named(text, self._system, _meant))) in found:
                raise InputError(f"{source} gives {name} twice. Keep one.")
            found[name] = value
        return found

    def point(self, text: str | None, flag: str) -> dict[str, float] | None:
        return self._by_state(parse.point(text, flag), flag)

    def _by_state(self, given: Mapping[str, Any] | None, flag: str) -> dict[str, Any] | None:
        if given is None:
            return None
        found = {_meant(name, [*self._system.states, *self._system.chains]): value for name, value in given.items()}
        if len(found) < len(given):
            raise InputError(f"{flag} gives the same state twice in {', '.join(given)}. Keep one.")
        return found


def _meant(name: str, known: Collection[str]) -> str:
    """A name that matches none is left for the library to refuse."""
    with suppress(InputError):
        return matching("name", name, known)
    return name
