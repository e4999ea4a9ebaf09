"""Standard output and error as the commands use them: nothing that goes wrong there stops the work."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from chebeq._spelling import printable


class Stream:
    """Spells out what the code page lacks, and drops all text once a write has failed."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._is_open = stream, stream is not None
        self.failure: OSError | None = None  # other than a reader, such as `head`, that has seen enough

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def isatty(self) -> bool:
        return self._is_open and self._stream.isatty()

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(printable(text, self._stream)))
        return len(text)

    def write_untranslated(self, text: str) -> None:
        """For text with line ends of its own, to which Windows would add another carriage return."""
        if not hasattr(self._stream, "buffer"):
            self.write(text)
            return
        self.flush()
        self._attempt(lambda: self._stream.buffer.write(printable(text, self._stream).encode(self._stream.encoding)))

    def flush(self) -> None:
        self._attempt(lambda: self._stream.flush())

    def _attempt(self, action: Callable[[], object]) -> None:
        if not self._is_open:
            return
        try:
            action()
        except OSError as error:
            self._is_open = False
            if not isinstance(error, ConnectionError) and error.errno != errno.EINVAL:  # a closed pipe on Windows
                self.failure = error
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # or Python's last flush would fail too
                os.dup2(nowhere.fileno(), self._stream.fileno())
