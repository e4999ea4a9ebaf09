"""Making a figure that `pyplot.show()` and `pyplot.savefig()` find, without piling figures up in pyplot."""

from __future__ import annotations

import weakref
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
_MOST_WINDOWS = 20  # pyplot warns beyond this
_ours: list[weakref.ref[Figure]] = []


def open_figure(size: tuple[float, float]) -> Figure:
    """The earlier figures leave pyplot unless it may still show them. Whoever holds one can still draw and save it."""
    from matplotlib import pyplot

    backend = pyplot.get_backend().lower()
    if "inline" not in backend:  # a notebook closes its figures itself, after each cell
        _close_all_but(0 if backend in _FILE_BACKENDS else _MOST_WINDOWS - 1)
    figure: Any = pyplot.figure(figsize=size, layout="constrained")
    if "inline" in backend:
        figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
    else:
        _ours.append(weakref.ref(figure))
    return figure


def _close_all_but(count: int) -> None:
    from matplotlib import pyplot

    while len(_ours) > count:
        if figure := _ours.pop(0)():
            pyplot.close(figure)


def _leave_pyplot(figure: Figure, **_: Any) -> None:
    """A notebook calls this as it shows the figure, which pyplot would then show again at the end of the cell."""
    from matplotlib import pyplot

    pyplot.close(figure)
