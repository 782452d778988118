"""The definitions, computed slowly and literally: one risk set at a time, no running sums."""

from itertools import pairwise

import numpy as np


class Literal:
    def __init__(self, data):
        n = len(data.time)
        self.time, self.status, self.X = data.time, data.status, data.X
        self.entry = np.full(n, -1.0) if data.entry is None else data.entry
        self.w = np.ones(n) if data.weights is None else data.weights
        self.strata = np.zeros(n, int) if data.strata is None else data.strata
        self.knots = np.unique(np.r_[0, self.time, np.maximum(self.entry, 0)])

        p = self.X.shape[1]
        self.d, self.D, self.B, self.V = np.zeros(p), *np.zeros((3, p, p))
        self.mean_tie_factor = 0.0
        for rows, centred, failing, _, duration in self.moments():
            w = self.w[rows]
            self.d += (w * failing) @ centred
            self.B += centred.T @ ((w * failing)[:, None] * centred)
            self.D += duration * centred.T @ (w[:, None] * centred)
            tie_factor = (w.sum() - w @ failing) / (w.sum() - 1) if w @ failing > 1 else 1.0
            self.V += tie_factor * (w @ failing) / w.sum() * centred.T @ (w[:, None] * centred)
            self.mean_tie_factor += tie_factor * (w @ failing) / (self.w @ self.status)
        self.within = np.array(self.X, float)  # less its stratum's mean
        for label in np.unique(self.strata[self.w > 0]):
            rows = self.strata == label
            self.within[rows] -= np.average(self.X[rows], axis=0, weights=self.w[rows])
        self.spread = np.sqrt(np.average(self.within**2, axis=0, weights=self.w))

    @property
    def beta(self):
        return np.linalg.solve(self.D, self.d)

    def moments(self, until=np.inf, stratum=None):
        """Each risk set's rows, distances from its mean, failures, mean and duration."""
        for start, stop in pairwise([0.0, *self.knots]):
            for label in np.unique(self.strata) if stratum is None else [stratum]:
                at_risk = (self.entry < stop) & (stop <= self.time) & (self.strata == label)
                rows = np.flatnonzero(at_risk & (self.w > 0))
                if len(rows) and start <= until:
                    mean = np.average(self.X[rows], axis=0, weights=self.w[rows])
                    failing = self.status[rows] * (self.time[rows] == stop) * (stop <= until)
                    yield rows, self.X[rows] - mean, failing, mean, min(stop, until) - start

    def martingales(self, beta, **limits):
        """Each risk set's rows, their distances, their martingale increments and its weight."""
        for rows, centred, failing, _, duration in self.moments(**limits):
            weight = self.w[rows].sum()
            expected = self.w[rows] @ failing / weight + duration * centred @ beta
            yield rows, centred, failing - expected, weight

    def residuals(self, beta, until=np.inf):
        martingale, score = np.zeros(len(self.X)), np.zeros(self.X.shape)
        for rows, centred, increments, _ in self.martingales(beta, until=until):
            martingale[rows] += increments
            score[rows] += (self.w[rows] * increments)[:, None] * centred
        return martingale, score

    def cumhaz(self, beta, row, until, stratum=None):
        return sum(
            self.w[rows] @ failing / self.w[rows].sum() + duration * (row - mean) @ beta
            for rows, _, failing, mean, duration in self.moments(until, stratum)
        )

    def cumhaz_variance(self, row, until, stratum=None, groups=None):
        """Lin and Ying's variance; with groups, the sum of squared influences."""
        moments = list(self.moments(until, stratum))
        G = np.linalg.solve(self.D, sum(duration * (row - mean) for *_, mean, duration in moments))
        if groups is None:
            own = sum(self.w[r] @ failing / self.w[r].sum() ** 2 for r, _, failing, *_ in moments)
            cross = sum(
                (self.w[r] * f) @ centred / self.w[r].sum() for r, centred, f, *_ in moments
            )
            return own + G @ self.B @ G + 2 * G @ cross
        influence = self.residuals(self.beta)[1] @ G
        for rows, _, increments, weight in self.martingales(
            self.beta, until=until, stratum=stratum
        ):
            influence[rows] += self.w[rows] * increments / weight
        return np.sum(np.bincount(groups, influence) ** 2)

    def scores(self, statistic, adjust=()):
        """Each standardised feature's statistic, from its own fit with the covariates."""
        d, total, S = self.d / self.spread, self.w.sum(), list(adjust)
        D, B = (M / np.outer(self.spread, self.spread) for M in (self.D, self.B))
        out = np.full(len(d), np.nan)
        for j in set(range(len(d))) - set(S):
            both = np.ix_([*S, j], [*S, j])
            inverse = np.linalg.inv(D[both])
            coefs, without = inverse @ d[[*S, j]], np.linalg.solve(D[np.ix_(S, S)], d[S])
            out[j] = {
                "fast": (d[j] - D[j, S] @ without) / total,
                "z": coefs[-1] / np.sqrt((inverse @ B[both] @ inverse)[-1, -1]),
                "coef": coefs[-1],
                "loss": np.sign(coefs[-1]) * np.sqrt((coefs @ d[[*S, j]] - without @ d[S]) / total),
            }[statistic]
        return out
