"""Saved state and its format version."""

from typing import Any, Self

from statsmodels.iolib.smpickle import load_pickle, save_pickle

# Raise this when saved state changes shape, and migrate the older shape in `read_state`.
FORMAT_VERSION = 1


def write_state(state: dict[str, Any]) -> dict[str, Any]:
    """Stamp an object's state for pickling."""
    return {"format_version": FORMAT_VERSION, **state}


def read_state(saved: dict[str, Any]) -> dict[str, Any]:
    """Check a pickled state's stamp, and return the state."""
    state = dict(saved)
    version = state.pop("format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, and this statsmodels-fast reads up to "
            f"version {FORMAT_VERSION}. Upgrade statsmodels-fast to open it."
        )
    return state


class Saveable:
    """A result that can be saved, loaded and pickled."""

    def __getstate__(self) -> dict[str, Any]:
        return write_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_state(state))

    def remove_data(self) -> None:
        """Forget the rows of data. Estimates, summaries and predictions for new data remain."""
        raise NotImplementedError

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the result. A wide feature matrix is never part of the file.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool
            Call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        save_pickle(self, fname)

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
        return load_pickle(fname)
