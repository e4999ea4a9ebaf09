"""The base class of models, and their parameters."""

from __future__ import annotations

import copy
import dataclasses
import math
import numbers
import operator
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from types import FunctionType
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from chebeq._errors import InputError, unknown_name
from chebeq._model.equations import Equations
from chebeq._model.variables import Chain, Interval, Scalar, State, Unknown
from chebeq._names import as_in_code

_BOUNDS = {"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le}
_KEPT_CLASSES = 16  # a solve asks for its model's parameters six times
M = TypeVar("M", bound="Model")


def parameter(
    default: Any,
    meaning: str = "",
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    choices: Sequence[str] | None = None,
) -> Any:
    """A dataclass field with a meaning, which `chebeq models` shows, and limits, which are enforced."""
    limits = {"above": above, "at_least": at_least, "below": below, "at_most": at_most, "choices": choices}
    metadata = {"meaning": meaning} | {name: limit for name, limit in limits.items() if limit is not None}
    return dataclasses.field(default=default, metadata=metadata)


def parameter_fields(model: Any) -> Mapping[str, dataclasses.Field[Any]]:
    """The parameters of a model or of its class."""
    return _fields_of(model if isinstance(model, type) else type(model)) if dataclasses.is_dataclass(model) else {}


@lru_cache(_KEPT_CLASSES)
def _fields_of(kind: Any) -> Mapping[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def parameter_values(model: Model) -> dict[str, Any]:
    return {name: getattr(model, name) for name in parameter_fields(model)}


def _as_keywords(values: Mapping[str, Any]) -> dict[str, Any]:
    return {as_in_code(name): value for name, value in values.items()}


def with_parameters(model: M, **changes: Any) -> M:
    """The same object with other parameters. Attributes that were set on it by hand carry over."""
    own, values = type(model), parameter_values(model)
    changed = own(**values | _as_keywords(changes))
    # What the constructor derives from the parameters, or a property caches, must follow the new ones.
    as_built = vars(own(**values)) if set(vars(model)) - set(values) else {}
    for name, value in vars(model).items():
        if name in values:
            continue
        is_derived = isinstance(getattr(own, name, None), cached_property) or (
            name in as_built and _is_same(value, as_built[name])
        )
        if not is_derived:
            object.__setattr__(changed, name, value)
    return changed


def _is_same(first: Any, second: Any) -> bool:
    """Two functions or plain objects from the same constructor never compare equal, and count as the same."""
    if type(first) is type(second) and type(first).__eq__ is object.__eq__:
        return not isinstance(first, FunctionType) or first.__code__ is second.__code__
    try:
        np.testing.assert_equal(first, second)
    except (AssertionError, TypeError, ValueError):
        return False
    return True


def snapshot(model: M) -> M:
    """A copy that later changes to the model do not reach, with numpy's narrower numbers made Python's own."""
    widened = {
        name: value.item() if isinstance(value, np.generic) else value.astype(float)
        for name, value in parameter_values(model).items()
        if type(value) is not float
        if isinstance(value, (np.floating, np.integer)) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
        if value.dtype != np.float64
    }
    copied = copy.copy(with_parameters(model, **widened) if widened else model)
    for name, value in vars(copied).items():
        if isinstance(value, (list, dict, np.ndarray)):
            object.__setattr__(copied, name, copy.copy(value))
    return copied


def check_parameters(model: Model) -> None:
    kind: type = type(model)
    for field, choices, is_number, bounds in _limits_of(kind):
        value = getattr(model, field.name)
        if choices is not None and value not in choices:
            raise unknown_name(field.name, value, choices)
        if not is_number:
            continue
        if not _is_number(value) or not math.isfinite(value):
            raise _bad_parameter(field, f"a finite number, such as its default {field.default}, not {value!r}")
        for bound, limit in bounds:
            if not _BOUNDS[bound](value, limit):
                raise _bad_parameter(field, f"{bound.replace('_', ' ')} {limit:g}, not {value}")


@lru_cache(_KEPT_CLASSES)
def _limits_of(kind: Any) -> list[tuple[dataclasses.Field[Any], Any, bool, list[tuple[str, float]]]]:
    """Each parameter with its choices, whether it is a number, and its bounds."""
    return [
        (f, f.metadata.get("choices"), _is_number(f.default), [own for own in f.metadata.items() if own[0] in _BOUNDS])
        for f in parameter_fields(kind).values()
    ]


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def _bad_parameter(field: dataclasses.Field[Any], wanted: str) -> InputError:
    meaning = f" ({field.metadata['meaning']})" if field.metadata.get("meaning") else ""
    return InputError(f"The parameter {field.name}{meaning} must be {wanted}.")


class Model:
    """Subclass this as a frozen dataclass, whose fields are the parameters.

    Give `states` and `unknowns`, as class attributes or properties, and `equations`. The rest is optional:
    `calibrations` (named sets of parameters), `labels` (TeX for figures), `featured` (the outputs to show first),
    `moments` (the outputs for tables of moments, if they differ), `check_domain` and `easy_case`.
    """

    calibrations: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    labels: ClassVar[Mapping[str, str]] = {}
    featured: ClassVar[Sequence[str]] = ()
    moments: ClassVar[Sequence[str]] = ()

    if TYPE_CHECKING:

        @property
        def states(self) -> Mapping[str, State | Chain]: ...
        @property
        def unknowns(self) -> Mapping[str, Unknown | Scalar]: ...

    def __new__(cls: type[M], *args: Any, **parameters: Any) -> M:
        if dataclasses.is_dataclass(cls) or cls.__init__ is object.__init__:
            known = parameter_fields(cls)
            for name in parameters:
                if name not in known:
                    raise unknown_name(f"{cls.__name__} parameter", name, known)
        return object.__new__(cls)

    def __post_init__(self) -> None:
        check_parameters(self)

    @classmethod
    def from_calibration(cls: type[M], name: str, /, **changes: Any) -> M:
        """The model at a named calibration, with any parameters changed."""
        if name not in cls.calibrations:
            raise unknown_name(f"{cls.__name__} calibration", name, cls.calibrations)
        return cls(**_as_keywords({**cls.calibrations[name], **changes}))

    def equations(self, s: Any, u: Any) -> Equations:
        """The model at one point, given the states `s` and the unknowns `u`, each by attribute."""
        raise InputError(f"{type(self).__name__} needs a method equations(self, s, u) that returns chebeq.Equations.")

    def check_domain(self, domain: Mapping[str, Interval]) -> None:
        """Raise or warn if the parameters do not suit the domain, which is the true state space unless one is given."""

    def easy_case(self) -> Mapping[str, float]:
        """Parameter values at which the model is easy to solve. A failed start continues from there."""
        return {}
