"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from chebeq._errors import InputError

AnyPath = str | os.PathLike[str]


def checked_target(path: AnyPath, suffixes: Collection[str] = ()) -> Path:
    """Refuse a path that cannot be written, before any long work is done for it."""
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of {path} from its name. End it in one of {', '.join(suffixes)}.")
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    except OSError as error:  # such as a name that is too long
        raise cannot_write(path, error) from None
    return target


def cannot_write(path: AnyPath, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Check its permissions and the disk, and close any program "
        "that has it open."
    )


@contextmanager
def atomic_write(path: AnyPath) -> Iterator[BinaryIO]:
    target = checked_target(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        draft.unlink(missing_ok=True)
