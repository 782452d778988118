"""A user's own objects, such as a function in a formula. Losing one must not cost the result."""

from __future__ import annotations

import pickle
import platform
from dataclasses import dataclass
from typing import Any

import cloudpickle


def this_python() -> str:
    """The Pythons that share this one's bytecode."""
    major, minor, _ = platform.python_version_tuple()
    return f"{platform.python_implementation()} {major}.{minor}"


class NotRestoredError(ValueError):
    """Says why an object cannot be restored, and what would help."""


@dataclass(frozen=True, repr=False)
class Foreign:
    """An object in a pickle of its own. If that cannot be opened, this stands in for it.

    Attributes
    ----------
    pickled : bytes or None
        None if the object could not be pickled.
    python : str or None
        The Python that the pickle needs, if it holds bytecode. That is how a function or class
        from a script or notebook is saved; one from a module is saved by its name.
    text : str
        What to show in the object's place, if it is a label.
    """

    pickled: bytes | None
    python: str | None
    text: str

    @classmethod
    def of(cls, value: Any) -> Foreign:
        """Pickle an object, if that is possible."""
        text = str(getattr(value, "__name__", value))
        try:
            pickled = cloudpickle.dumps(value, protocol=5)
        except Exception:  # An object's own methods may raise anything.
            return cls(None, None, text)
        return cls(pickled, this_python() if b"CodeType" in pickled else None, text)

    def __repr__(self) -> str:
        return self.text

    def restored(self) -> Any:
        """The object itself."""
        if self.pickled is None:
            raise NotRestoredError("It could not be pickled. Define it in a module before you fit")
        # Running another version's bytecode would crash the interpreter.
        if self.python not in (None, this_python()):
            raise NotRestoredError(
                f"Its code is for {self.python}, and this is {this_python()}. Use that Python, "
                "or define it in a module before you fit"
            )
        try:
            return pickle.loads(self.pickled)
        except Exception as error:
            raise NotRestoredError(
                f"Opening it gave {type(error).__name__}: {error}. Install what it needs"
            ) from error

    def restored_or_self(self) -> Any:
        """The object itself, or else this stand-in, which can be saved again."""
        try:
            return self.restored()
        except NotRestoredError:
            return self
