"""Array aliases and two helpers that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def divide(numerator: Any, denominator: Any, where: Any = None) -> Floats:
    """Divide, giving zero outside `where` (by default, where the denominator is positive)."""
    out = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(
        numerator, denominator, out=out, where=denominator > 0 if where is None else where
    )


def scale_rows(factors: NDArray[Any], values: Floats) -> Floats:
    """Multiply each row of a vector or matrix by its factor."""
    return factors.reshape(-1, *[1] * (values.ndim - 1)) * values
