"""The few features that the solver works on, out of a wide matrix."""

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..survival.equations import equations
from ..survival.martingales import apply_h
from ..survival.scan import Scan


class WorkingSet:
    """Some features, standardised, with their block of D / W.

    Attributes
    ----------
    positions : ndarray of int, shape (m,)
    values : ndarray, shape (n, m)
        The columns as they are stored, but complete.
    h_columns : ndarray, shape (n, m)
        H / W times the standardised columns.
    gram : ndarray, shape (m, m)
    """

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self.positions: Ints = np.empty(0, np.intp)
        self.values: Floats = np.empty((scan.source.nobs, 0))
        self.h_columns: Floats = self.values
        self.gram: Floats = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self.positions)

    def add(self, positions: Ints) -> None:
        """Append features."""
        scan, old = self._scan, len(self)
        values = scan.columns(positions)
        standardised = scan.risk.centre(values) / scan.spread[positions]
        h_columns = apply_h(scan.risk, standardised) / scan.risk.total_weight
        self.positions = np.concatenate([self.positions, positions])
        self.values = np.hstack([self.values, values])
        self.h_columns = np.hstack([self.h_columns, h_columns])
        gram = np.empty((len(self), len(self)))
        gram[:old, :old] = self.gram
        gram[old:] = standardised.T @ self.h_columns
        gram[:old, old:] = gram[old:, :old].T
        self.gram = gram

    def add_all(self, positions: Ints) -> None:
        """Start with every feature that can enter. `h_columns` is then not needed, and left out."""
        scan = self._scan
        self.positions, self.values = positions, scan.columns(positions)
        scale = scan.spread[positions] * np.sqrt(scan.risk.total_weight)
        self.gram = equations(scan.risk, self.values).D / np.outer(scale, scale)

    def retain(self, members: Ints) -> None:
        """Go on with some members."""
        if len(members) == len(self):
            return
        self.positions, self.gram = self.positions[members], self.gram[np.ix_(members, members)]
        self.values, self.h_columns = self.values[:, members], self.h_columns[:, members]
