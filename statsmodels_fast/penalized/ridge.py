"""Ridge regression at any width.

With Z the scaled features, the coefficients solve ``(Z'HZ + penalty I) b = Z'r``. There are three
ways to do that for many penalties at once.

*Primal*, for few features. With ``Z'HZ = U diag(e) U'``, ``b = U (U'Z'r / (e + penalty))``.

*Dual*, for few rows. Rearranged, the equation says ``b = Z'(r - Hf) / penalty``, where ``f = Zb``
is the linear predictor. So f is all that is needed. It depends on Z only through ``K = ZZ'``, which
takes one read. Any F with ``FF' = K`` has the same f, and has no more columns than rows, so the
primal form finds it.

*Iterative*, for many of both. Lanczos's method builds a few directions Q in which ``Z'HZ`` is
tridiagonal, with two reads for each. The same directions serve every penalty.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ..inputs.study import MOST_DENSE_ELEMENTS, MOST_DENSE_FEATURES
from ..kernels import walk as w
from ..numerics.arrays import Floats, Ints, panels, scale_rows
from ..numerics.linalg import COLLINEAR, Cholesky
from ..storage.blocks import Block
from ..survival.martingales import apply_h, null_residuals
from ..survival.projection import Projection
from ..survival.scan import Scan

LARGEST_DECOMPOSITION = MOST_DENSE_FEATURES
MAX_STEPS = 2000
_TOLERANCE = 1e-12  # of the iterative form's coefficients, relative to their length


def _tamed(scan: Scan, values: Floats) -> Floats:
    """Make a row of weight zero missing where it is infinite, since arithmetic warns of that."""
    idle = np.flatnonzero(~scan.risk.active)
    values[idle] = np.where(np.isfinite(values[idle]), values[idle], np.nan)
    return values


class ProfiledLoss:
    """The loss ``f'Hf - 2f'r`` of a linear predictor, minimised over the kept features.

    Parameters
    ----------
    scan : Scan
    kept : ndarray of int
    by_hazard : bool
        Measure time by the cumulative hazard, which makes ``Z'HZ`` Cox's information.

    Attributes
    ----------
    residuals : ndarray, shape (n,)
        The vector r, adjusted for the kept features.
    diagonal : ndarray, shape (p,)
        Of ``Z'HZ``, unscaled and unadjusted.
    """

    def __init__(self, scan: Scan, kept: Ints, by_hazard: bool = False) -> None:
        self.scan, self.kept, risk = scan, kept, scan.risk
        measure = risk.tied_hazard if by_hazard else risk.shared_length
        self.diagonal = scan.sums[w.LOGRANK] if by_hazard else scan.d_diagonal
        self._kept_columns = _tamed(scan, scan.columns(kept)) - scan.mean[kept]
        self._metric = partial(apply_h, risk, measure=measure)
        self._projection = Projection(risk, self._kept_columns, self._metric)
        self._kept_scores = null_residuals(risk) @ self._projection.basis
        self.residuals = self._projection.orthogonal(null_residuals(risk))

    def scale(self, standardize: bool) -> Floats:
        """The scale of a `Ridge` of all features that vary and are not kept."""
        scale = np.where(self.scan.constant, 0.0, 1 / self.scan.spread if standardize else 1.0)
        scale[self.kept] = 0.0
        return scale

    def apply(self, linear: Floats) -> Floats:
        """Multiply columns by H, adjusted for the kept features."""
        return self._metric(self._projection.split(linear)[0])

    def kept_coefs(self, linear: Floats) -> Floats:
        """The kept features' coefficients (rows) beside each linear predictor (columns)."""
        explained = self._projection.loadings(self.scan.risk.centre(linear))
        return self._projection.whitener @ (self._kept_scores[:, None] - explained)

    def with_kept(self, linear: Floats) -> Floats:
        """Linear predictors with the kept features' centred part added."""
        return linear + self._kept_columns @ self.kept_coefs(linear) if len(self.kept) else linear


class Ridge(ABC):
    """The ridge fits of some features. `Ridge.of` chooses the form.

    Attributes
    ----------
    loss : ProfiledLoss
    scale : ndarray, shape (p,)
        What each feature is multiplied by before it is penalised; zero leaves it out.
    members : ndarray of int
        Those that are not left out.
    trace : float
        Of ``Z'HZ``. A penalty this large leaves less than one degree of freedom.
    """

    def __init__(self, loss: ProfiledLoss, scale: Floats) -> None:
        self.loss, self.scan, self.scale = loss, loss.scan, scale
        self.members = np.flatnonzero(scale)
        self.trace = float(loss.diagonal @ scale**2)

    @staticmethod
    def of(loss: ProfiledLoss, scale: Floats) -> Ridge:
        """The cheapest form."""
        n, p = loss.scan.source.nobs, np.count_nonzero(scale)
        if p <= min(n, LARGEST_DECOMPOSITION) and n * p <= MOST_DENSE_ELEMENTS // 2:
            return _Primal(loss, scale)
        return (_Dual if n <= LARGEST_DECOMPOSITION else _Iterative)(loss, scale)

    @abstractmethod
    def linear(self, penalties: Floats, residuals: Floats) -> Floats:
        """The members' centred linear predictor for all rows, shape (n, penalties)."""

    def coefs(self, penalties: Floats, residuals: Floats, linear: Floats) -> Floats:
        """The coefficients behind `linear`, on the features' own scale: shape (penalties, p)."""
        vectors = (residuals[:, None] - self.loss.apply(linear)) / penalties
        return self.scan.reduce_products(vectors, np.multiply, len(penalties), self.scale**2)

    def log_evidence(self, penalties: Floats, dispersion: float) -> Floats:
        """The marginal log likelihood of each penalty, or zeros if the form cannot tell.

        It takes the coefficients as normal with variance ``dispersion / penalty``, and the
        residuals as having covariance ``dispersion * H`` given them.
        """
        return np.zeros(len(penalties))

    def connectivity(self) -> Floats:
        """Each member's sum of squared covariances with all; ones if the form cannot tell."""
        return np.ones(len(self.scale))

    def _check(self, penalties: Floats, smallest_eigenvalue: float = 0.0) -> None:
        if len(self.members) and penalties.min() + smallest_eigenvalue <= COLLINEAR * self.trace:
            raise ValueError(
                "These features have no unique fit without a penalty, and alpha is zero or "
                "too small to settle it. Use a larger alpha."
            )


class _Decomposed(Ridge):
    """A form with few enough columns to decompose."""

    @property
    @abstractmethod
    def columns(self) -> Floats:
        """Z, or columns that stand for it."""

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        centred, gram = self.scan.risk.centre(self.columns), np.zeros((self.columns.shape[1],) * 2)
        for panel in panels(*centred.shape):  # eigh reads only the lower triangle
            gram[panel.start :, panel] = centred[:, panel.start :].T @ self.loss.apply(
                centred[:, panel]
            )
        eigenvalues, vectors = np.linalg.eigh(gram)
        return np.maximum(eigenvalues, 0.0), vectors

    def _scores(self, residuals: Floats) -> Floats:
        # A row of weight zero has no residual, and may have missing values.
        scores = residuals @ self.columns
        if np.isnan(scores).any():
            scores = residuals[self.scan.risk.active] @ self.columns[self.scan.risk.active]
        return scores @ self._spectrum[1]

    def _solve(self, penalties: Floats, residuals: Floats) -> Floats:
        eigenvalues, vectors = self._spectrum
        is_whole = len(eigenvalues) == len(self.members)
        self._check(penalties, eigenvalues.min(initial=np.inf) if is_whole else 0.0)
        return vectors @ (self._scores(residuals)[:, None] / (eigenvalues[:, None] + penalties))

    def linear(self, penalties: Floats, residuals: Floats) -> Floats:
        return self.columns @ self._solve(penalties, residuals)

    def log_evidence(self, penalties: Floats, dispersion: float) -> Floats:
        eigenvalues, scores = self._spectrum[0][:, None], self._scores(self.loss.residuals)
        fit = scores**2 @ (1 / (eigenvalues + penalties)) / dispersion
        return (fit - np.log1p(eigenvalues / penalties).sum(axis=0)) / 2

    def connectivity(self) -> Floats:
        risk = self.scan.risk
        vectors = scale_rows(risk.shares, risk.centre(self.columns))
        return self.scan.reduce_products(vectors, _sum_of_squares, 1)[0] * self.scale**2


def _sum_of_squares(products: Floats) -> Floats:
    return np.einsum("ij,ij->j", products, products)


class _Primal(_Decomposed):
    @cached_property
    def columns(self) -> Floats:
        scan, members = self.scan, self.members
        columns = _tamed(scan, scan.columns(members))
        columns -= scan.mean[members]
        columns *= self.scale[members]
        return columns

    def coefs(self, penalties: Floats, residuals: Floats, linear: Floats) -> Floats:
        coefs = np.zeros((len(penalties), len(self.scale)))
        coefs[:, self.members] = self._solve(penalties, residuals).T * self.scale[self.members]
        return coefs


class _Dual(_Decomposed):
    @cached_property
    def columns(self) -> Floats:
        rows = self.scan.risk.active
        kernel = self.scan.source.total(Block.row_products, self.scale, self.scan.mean)
        kernel = _tamed(self.scan, kernel[:, rows])
        return kernel @ Cholesky(kernel[rows]).whitener()


class _Iterative(Ridge):
    def _scores(self, residuals: Floats) -> Floats:
        return self.scan.reduce_products(residuals[:, None], np.multiply, 1, self.scale)[0]

    def linear(self, penalties: Floats, residuals: Floats) -> Floats:
        self._check(penalties)
        remainder = self._scores(residuals)
        direction, least = np.zeros_like(remainder), penalties.min()
        columns, lengths = [], [np.linalg.norm(remainder)]
        diagonal: list[float] = []
        if not lengths[0]:
            return np.zeros((len(residuals), len(penalties)))

        def solve(penalty: float) -> Floats:
            beside = np.r_[0.0, lengths[1:-1]]
            bands = np.array([beside, np.add(diagonal, penalty), np.roll(beside, -1)])
            return linalg.solve_banded((1, 1), bands, lengths[0] * np.eye(len(beside), 1)[:, 0])

        for _ in range(MAX_STEPS):
            previous, direction = direction, remainder / lengths[-1]
            column = self.scan.source.combine(direction * self.scale, self.scan.mean)
            columns.append(_tamed(self.scan, column))
            remainder = self._scores(self.loss.apply(columns[-1])) - lengths[-1] * previous
            diagonal.append(float(direction @ remainder))
            remainder -= diagonal[-1] * direction
            lengths.append(np.linalg.norm(remainder))
            # The smallest penalty is the slowest. The left side is the length of its residual.
            solution = solve(least)
            if lengths[-1] * abs(solution[-1]) <= _TOLERANCE * least * np.linalg.norm(solution):
                return np.transpose(columns) @ np.transpose([solve(x) for x in penalties])
        raise ValueError(
            f"The ridge did not converge in {MAX_STEPS:,} steps at its smallest alpha. "
            "Use a larger alpha, or a larger min_ratio."
        )
