"""Opening an .npz file so that each array's size is known before any memory is taken for it."""

from __future__ import annotations

import math
import os
import struct
import zipfile
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from chebeq import _limits
from chebeq._files.rules import require
from chebeq._model.program import Array

_END_RECORD = struct.Struct("<4s6xHI6x")  # a zip file's last bytes: a mark, its count of members, and their list's size
_LONGEST_ENTRY = 200  # in that list. numpy's are under half of this


class Container:
    def __init__(self, file: BinaryIO, subject: str) -> None:
        file.seek(max(file.seek(0, os.SEEK_END) - _END_RECORD.size, 0))
        mark, count, size = _END_RECORD.unpack(file.read().ljust(_END_RECORD.size))
        require(mark == b"PK\x05\x06", "its end", "is missing")
        _limits.SAVED_ARRAYS.check(max(count, size / _LONGEST_ENTRY), subject)
        self._zip = zipfile.ZipFile(file)
        self._members = {member.filename.removesuffix(".npy"): member for member in self._zip.infolist()}
        _limits.SAVED_ARRAYS.check(len(self._members), subject)

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def shape(self, name: str, kind: type) -> tuple[int, ...]:
        require(name in self, f"the array {name}", "is missing")
        member = self._members[name]
        # zipfile unpacks the other kinds of compression whole, however little is asked for.
        require(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), name, "has a foreign compression")
        with self._zip.open(member) as stream:
            require(npy.read_magic(stream) == (1, 0), name, "has a foreign layout")
            shape, _, dtype = npy.read_array_header_1_0(stream)
            require(dtype.type is kind, name, f"holds {dtype}, not {kind.__name__}")
            size = stream.tell() + math.prod(shape) * dtype.itemsize
        require(min(shape, default=0) > 0 and size == member.file_size, name, f"does not hold its shape, {shape}")
        return shape

    def read(self, name: str) -> Array:
        """An array whose shape has been checked."""
        with self._zip.open(self._members[name]) as stream:
            array = npy.read_array(stream, allow_pickle=False)
        require(np.isfinite(array).all(), name, "is not finite")
        return array
