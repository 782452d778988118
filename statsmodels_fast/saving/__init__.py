"""The saved form of results, which outlives the classes and libraries that made it.

A pickle holds one call, ``restore(version, state)``, where the state is plain data.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar, Self

from . import files, format1, format2, values
from .foreign import Foreign
from .plain import from_plain, register, to_plain

# Raise this when a released form changes, and convert the older state in `restore`.
FORMAT_VERSION = 3

values.register_all()


def restore(version: int, state: Any) -> Any:
    """Rebuild what was saved. Files name this function, so it can never move."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, and this statsmodels-fast reads up to "
            f"version {FORMAT_VERSION}. Upgrade statsmodels-fast to open it."
        )
    return from_plain(state, format2.upgrade if version == 2 else None)


class Saved:
    """A class whose objects are saved as plain data: ``class Study(Saved, kind="study")``.

    The kind and the names in the state belong to the format. The class may move or be renamed.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls._kind = kind
            register(kind, cls, cls._with_subclass, cls._rebuild, inherited=True)

    def _saved_state(self) -> dict[str, Any]:
        """By default the attributes, without those that can be worked out again."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    @classmethod
    def _with_subclass(cls, saved: Saved) -> dict[str, Any]:
        users_own = {} if type(saved) is cls else {"subclass": type(saved)}
        return saved._saved_state() | users_own

    @classmethod
    def _rebuild(cls, /, subclass: Any = None, **state: Any) -> Saved:
        rebuilt = object.__new__(cls if isinstance(subclass, Foreign | None) else subclass)
        rebuilt._restore(state)
        return rebuilt

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT_VERSION, to_plain(self))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only format 1 comes this way.
        self._restore(format2.upgrade(self._kind, format1.upgrade(self._kind, state)))


class SaveableResults(Saved):
    """A result with statsmodels' ``save`` and ``load``."""

    def remove_data(self) -> None:
        """Forget the rows of data."""
        raise NotImplementedError

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the result. A wide feature matrix is never part of the file.

        If the save fails, both the result and any earlier file stay as they were.

        A function of yours that a formula calls is saved too. One from a module needs that module,
        and one from a script or notebook needs the same minor version of Python. Without them the
        result still opens, and predicts from a matrix of the model's columns.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool
            Save it without its rows, and call `remove_data`.
        """
        files.write(self._without_data() if remove_data else self, fname)
        if remove_data:  # Only now, so that a save that fails can be tried again.
            self.remove_data()

    def _without_data(self) -> Self:
        bare = self.__copy__()
        bare.remove_data()
        return bare

    @classmethod
    def load(cls, fname: Any) -> Self:
        """Open a saved result. Like any pickle, the file must come from a source you trust.

        Parameters
        ----------
        fname : str, path or file
            What `save` wrote.

        Returns
        -------
        object
            The result.
        """
        return files.read(fname)
