"""The largest value in a moving window. scipy.ndimage has this too, but takes longer to load than a solve takes."""

import numpy as np

from chebeq._model.program import Array


def largest_nearby(values: Array, width: int, axis: int = -1) -> Array:
    """Along one axis, over `width` entries that begin `width // 2` before each, as far as there are any."""
    values = values.swapaxes(axis, 0)
    count, covered = len(values), 1
    largest = values.take(np.arange(-(width // 2), count + (width - 1) // 2), axis=0, mode="clip")
    while covered < width:  # each pass doubles the window
        step = min(covered, width - covered)
        largest, covered = np.maximum(largest[:-step], largest[step:]), covered + step
    return largest.swapaxes(0, axis)
