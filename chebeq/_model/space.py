"""A model's states, continuous and discrete, and what a formula becomes at another point of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from chebeq._errors import InputError
from chebeq._model.expression import SPACE, TIME, ZERO, Expr, Term, as_expr, elsewhere, jet, state, substitute, walk
from chebeq._model.phases import by_phase, in_phase
from chebeq._model.program import Array
from chebeq._names import by_known_name

_SAME_VALUE = 1e-12  # relative to a chain's largest value, so that 0.1 + 0.2 finds 0.3


@dataclass(frozen=True, eq=False)
class Move:
    """Where each continuous state goes, and for each phase, the one that follows it."""

    targets: tuple[Expr, ...]
    phases: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Space:
    states: tuple[str, ...]  # the continuous ones
    chains: Mapping[str, tuple[float, ...]]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """While a user's formulas are written, `at` and `Diffusion` look the states up here."""
        token = SPACE.set(self)
        try:
            yield
        finally:
            SPACE.reset(token)

    @cached_property
    def phases(self) -> list[tuple[int, ...]]:
        """For each phase, the position of each chain's value. With no chains there is one phase."""
        return list(product(*(range(len(values)) for values in self.chains.values())))

    def values_in(self, phase: int) -> dict[str, float]:
        return {name: values[k] for (name, values), k in zip(self.chains.items(), self.phases[phase], strict=True)}

    def labels(self, name: str) -> list[str]:
        """An unknown's name in each phase. It holds positions, since the values may change with the parameters."""
        return [f"{name}[{','.join(map(str, phase))}]" for phase in self.phases] if self.chains else [name]

    def each(self, formula: Expr) -> list[Expr]:
        return [in_phase(formula, k) for k in range(len(self.phases))] if self.chains else [formula]

    def unknown(self, name: str) -> Expr:
        return by_phase([jet(label) for label in self.labels(name)])

    def by_value(self, chain: str, terms: Sequence[Term]) -> Expr:
        """One formula that is each of these at the chain's value in the same position."""
        k = list(self.chains).index(chain)
        return by_phase([terms[phase[k]] for phase in self.phases])

    def formulas(self) -> dict[str, Expr]:
        """Each state as a formula."""
        discrete = {name: self.by_value(name, values) for name, values in self.chains.items()}
        return {name: state(name) for name in self.states} | discrete

    def positions(self, chain: str, given: Any) -> Array:
        """Where these numbers stand among a chain's values."""
        values = np.array(self.chains[chain])
        gaps = np.abs(np.asarray(given)[..., None] - values)
        if not (found := gaps.min(axis=-1) <= _SAME_VALUE * np.abs(values).max()).all():
            raise InputError(
                f"{chain} = {float(np.asarray(given)[~found].flat[0])!r} is not one of that chain's values, which are "
                f"{', '.join(map(repr, self.chains[chain]))}."
            )
        return gaps.argmin(axis=-1)

    def phase_at(self, values: Mapping[str, Any]) -> Array:
        """The phase at each of these values of the chains."""
        positions = [self.positions(name, values[name]) for name in self.chains]
        return np.asarray(np.ravel_multi_index(positions, [len(own) for own in self.chains.values()]))

    def move(self, places: Mapping[str, Any]) -> Move:
        """States that are not named stay where they are."""
        given = by_known_name("state", places, [*self.states, *self.chains])
        formulas = {name: as_expr(place, f"The new value of {name}") for name, place in given.items()}
        phases = []
        for phase in range(len(self.phases)):
            values = self.values_in(phase)
            for name in values.keys() & formulas.keys():
                if (value := in_phase(formulas[name], phase)).op != "constant":
                    raise InputError(
                        f"The new value of the chain {name} depends on a continuous state or an unknown. Give one of "
                        "its values, and choose between them with np.where or through the rates."
                    )
                values[name] = value.args[0]
            phases.append(int(self.phase_at(values)) if self.chains else 0)
        return Move(tuple(formulas.get(name, state(name)) for name in self.states), tuple(phases))

    def after(self, formula: Expr, move: Move) -> Expr:
        own, targets = self.each(formula), zip(*map(self.each, move.targets), strict=True)
        return by_phase([self._shifted(own[k], there) for k, there in zip(move.phases, targets, strict=True)])

    def _shifted(self, formula: Expr, targets: tuple[Expr, ...]) -> Expr:
        """A delta function or a rate of change in time counts only at the point itself."""
        stays = all(target is state(name) for name, target in zip(self.states, targets, strict=True))
        replacements: dict[Expr, Term] = dict(zip(map(state, self.states), targets, strict=True))
        for term in walk([formula]):
            if term.op == "jet" and TIME in term.args[1]:
                replacements[term] = ZERO
            elif term.op in ("jet", "impulse") and not stays:
                replacements[term] = (
                    elsewhere(term.args[0], term.args[1], self.states, targets) if term.op == "jet" else ZERO
                )
        return substitute([formula], replacements)[0]
