"""How the kernels read a dense block in place, whatever its order and element type."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..numerics.arrays import Ints
from .jit import inlined
from .lanes import WIDTH, gather, if_present, load, prefetch

# In C order, this many rows are streamed side by side before the running sums go back to memory.
_ROWS_TOGETHER = 12
_PREFETCH_BYTES, _SHORT_ROW_BYTES = 384, 4096


class Layout(NamedTuple):
    """A block as the kernels see it. A flat view needs one compiled version per element type."""

    flat: np.ndarray
    offsets: Ints  # where each step's row begins
    ahead: Ints  # what to prefetch at each step
    stride: int  # between features
    together: int  # steps taken before moving to the next features


def lay_out(values: np.ndarray, rows: Ints) -> Layout:
    """The layout for visiting some stored rows in this order."""
    size, (height, width) = values.itemsize, values.shape
    row_stride, stride = values.strides[0] // size, values.strides[1] // size
    extent = (height - 1) * row_stride + (width - 1) * stride + 1
    flat = as_strided(values, (extent,), (size,), writeable=False)
    offsets = rows * row_stride
    if row_stride >= stride:
        # A short row ends before fetching along it pays, so fetch the next rows instead.
        is_short = width * stride * size <= _SHORT_ROW_BYTES
        ahead = np.roll(offsets, -_ROWS_TOGETHER) if is_short else offsets + _PREFETCH_BYTES // size
        return Layout(flat, offsets, ahead, stride, _ROWS_TOGETHER)
    # Steps jump about within a column, so fetch the next columns line by line meanwhile.
    column, row = np.divmod(np.arange(len(rows)) * (WIDTH * height) // len(rows), height)
    return Layout(flat, offsets, (WIDTH + column) * stride + row * row_stride, stride, len(rows))


def padded(values: np.ndarray) -> np.ndarray:
    """The block itself if its width is a multiple of the vector width, or else a padded copy."""
    width = values.shape[-1]
    if width % WIDTH == 0:
        return values
    wider = np.zeros((*values.shape[:-1], width - width % WIDTH + WIDTH), values.dtype)
    wider[..., :width] = values
    return wider


@inlined
def centred(
    flat: np.ndarray, offset: int, ahead: int, stride: int, mean: Any, impute: bool, marker: float
) -> Any:
    """Eight features of one row, minus their means, with zeros where they are imputed."""
    prefetch(flat, ahead)
    x = load(flat, offset) if stride == 1 else gather(flat, offset, stride)
    return if_present(x, marker, x - mean, 0.0) if impute else x - mean
