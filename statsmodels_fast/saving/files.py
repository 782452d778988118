"""Writing a result so that a failure loses nothing, and reading it back."""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any


def write(value: Any, target: Any) -> None:
    """Pickle to an open file, or to a path."""
    content = pickle.dumps(value, protocol=5)
    if hasattr(target, "write"):
        target.write(content)
    else:
        write_whole(content, target)


def write_whole(content: Any, target: Any) -> None:
    """Write bytes to a path. An earlier file stays until the new one is whole."""
    path = Path(os.path.realpath(os.fsdecode(target)))  # A link stays a link.
    if path.exists() and not path.is_file():  # such as a pipe, which cannot be replaced
        path.write_bytes(content)
        return
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        message = f"{error.strerror or error}. Nothing was saved, and any earlier file is unharmed"
        raise type(error)(error.errno, message, os.fspath(target)) from error
    finally:
        draft.unlink(missing_ok=True)


class DamagedFileError(ValueError, EOFError, pickle.UnpicklingError):
    """A saved file cannot be read. Programs may catch it as either error that pickle gives."""


def read(source: Any) -> Any:
    """Unpickle an open file, or the file at a path."""
    if not hasattr(source, "read"):
        with open(source, "rb") as file:
            return read(file)
    try:
        return pickle.load(source)
    except (EOFError, pickle.UnpicklingError, UnicodeDecodeError, OverflowError) as error:
        raise DamagedFileError(
            f"{getattr(source, 'name', 'The file')} is cut short, or is not a saved result "
            f"({error}). Copy it again, or save the result again."
        ) from error
