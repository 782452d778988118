"""The largest product of each of many rows with the points of a path, without trying them all."""

import numpy as np

from .arrays import Floats

_BRANCHES = 8
_CHUNK_ELEMENTS = 1 << 18


def highest_products(rows: Floats, path: Floats, floor: Floats) -> Floats:
    """``max(floor, (rows @ path.T).max(axis=1))``, for a path whose neighbouring points are close.

    A stretch of the path stays near its chord. That bounds a row's products along it, so only
    the stretches whose bound beats the best so far are cut up further.
    """
    if len(path) <= 4 * _BRANCHES:
        return np.maximum(floor, (rows @ path.T).max(axis=1))
    sizes = [1]
    while sizes[-1] * _BRANCHES < len(path):
        sizes.append(sizes[-1] * _BRANCHES)
    padding = np.repeat(path[-1:], sizes[-1] * _BRANCHES + 1 - len(path), axis=0)
    path, best = np.vstack([path, padding]), np.array(floor)
    strays = {size: _strays(path, size) for size in sizes}

    def search(owners: np.ndarray, starts: np.ndarray, size: int) -> None:
        step = _CHUNK_ELEMENTS // (_BRANCHES * path.shape[1])
        for top in range(0, len(owners), step):
            own, cuts = owners[top : top + step], starts[top : top + step, None] + size * offsets
            ends = np.einsum("ia,ica->ic", rows[own], path[cuts])
            np.maximum.at(best, own, ends.max(axis=1))
            if size > 1:
                slack = np.einsum(
                    "ia,ica->ic", np.abs(rows[own]), strays[size][cuts[:, :-1] // size]
                )
                open_, part = np.nonzero(
                    np.maximum(ends[:, :-1], ends[:, 1:]) + slack > best[own, None]
                )
                search(own[open_], cuts[open_, part], size // _BRANCHES)

    offsets = np.arange(_BRANCHES + 1)
    with np.errstate(invalid="ignore"):  # A row with a gap stays NaN.
        search(np.arange(len(rows)), np.zeros(len(rows), np.intp), sizes[-1])
    return best


def _strays(path: Floats, size: int) -> Floats:
    """How far each stretch of so many steps strays from its chord, in each coordinate."""
    stretches = path[:-1].reshape(-1, size, path.shape[1])
    firsts, lasts = path[:-1:size, None], path[size::size, None]
    chords = firsts + (lasts - firsts) * (np.arange(size) / size)[:, None]
    return np.abs(stretches - chords).max(axis=1)
