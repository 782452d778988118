"""Wald tests of linear hypotheses.

statsmodels' own read a patsy or formulaic design, which does not survive saving and has no
blocks. They also take a pseudo-inverse that drops constraints when features' units differ widely.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.stats import contrast
from statsmodels.tools.sm_exceptions import ValueWarning

from ..formula.terms import CodedTerm
from ..inputs.columns import looks_numeric
from ..inputs.design import BlockTerm, Design
from ..inputs.matrix import find_labels
from ..inputs.study import Study
from ..messages import quote, some, warn
from ..numerics.arrays import Floats, Ints
from ..numerics.linalg import quadratic_form
from ..report.tables import SummaryTable, estimate_frame, estimate_table
from . import small_sample
from .small_sample import SmallSample


class ContrastResults(contrast.ContrastResults):
    """statsmodels' test results, printed with significant digits."""

    slopes: Floats | None = None  # as `SmallSample` has them

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The limits of each effect, with coverage ``1 - alpha``."""
        if self.slopes is None:
            return super().conf_int(alpha)
        quantiles = self.dist.isf(alpha / 2, *self.dist_args)
        return self.effect[:, None] + small_sample.reaches(self.sd, self.slopes, quantiles)

    def summary(
        self, xname: Any = None, alpha: float = 0.05, title: str | None = None
    ) -> SummaryTable:
        """The table of the tests."""
        estimates = self.effect, self.sd, self.statistic, self.pvalue
        symbol = "t" if self.distribution == "t" else "z"
        labels = self.c_names if xname is None else xname
        table = estimate_table(
            estimate_frame(labels, estimates, self.conf_int(alpha), alpha, symbol)
        )
        table.title = "Test for Constraints" if title is None else title
        return table


class HypothesisTests:
    """The tests of `CoefficientResults`, which sets these attributes."""

    params: Floats
    df_resid: int
    use_t: bool
    _labels: pd.Index
    normalized_cov_params: Floats
    _small: SmallSample | None = None

    @property
    def _study(self) -> Study:
        raise NotImplementedError

    def _covariance(self, cov_p: Any) -> Floats:
        return self.normalized_cov_params if cov_p is None else np.asarray(cov_p)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, dict, array_like or tuple
            Such as ``"age = 0, HLA-A = 7SK"``, ``{"age": 0}``, a matrix R, or ``(R, q)``.
        cov_p : array_like, optional
            Another covariance to use.
        use_t : bool, optional
            Use the t distribution and not the normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        rows, values = _read_constraints(r_matrix, self._labels)
        df = self.df_resid if (self.use_t if use_t is None else use_t) else None
        effect = rows @ self.params
        sd = np.sqrt(np.einsum("ij,ij->i", rows @ self._covariance(cov_p), rows))
        if self._small is None or cov_p is not None:
            return _t_test(effect, sd, (effect - values) / sd, df)
        slopes, own = self._small.slopes_of(rows), np.minimum(self._small.df_of(rows), df or np.inf)
        t = small_sample.statistics(effect - values, sd, slopes)
        result = _t_test(effect, sd, t, own if np.isfinite(own).all() else None)
        result.slopes = slopes
        return result

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        invcov : array_like, optional
            The inverse covariance of the constraints.
        use_f : bool, optional
            Use the F distribution and not the chi-square.
        df_constraints : int, optional
            The degrees of freedom, if not the number of independent constraints.
        scalar : bool
            If false, the statistic is a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        rows, values = _read_constraints(r_matrix, self._labels)
        distance, cov = rows @ self.params - values, self._covariance(cov_p)
        if invcov is None:
            chi2, df = _wald_statistic(cov, rows, distance, self._small if cov_p is None else None)
        else:
            chi2, df = float(distance @ np.asarray(invcov) @ distance), len(rows)
        df, statistic = df_constraints or df, chi2 if scalar else np.array([[chi2]])
        if self.use_t if use_f is None else use_f:
            return contrast.ContrastResults(F=statistic / df, df_denom=self.df_resid, df_num=df)
        return contrast.ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula: a factor, a spline or a block as a whole.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each string, also test together all terms whose name contains it.
        scalar : bool
            As for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        study, identity = self._study, np.eye(len(self.params))
        terms = _term_columns(study.design, self._labels)
        tests = [(name, identity[at]) for name, at in terms if len(at) > 1 or not skip_single]
        for part in combine_terms or ():
            matching = [identity[at] for name, at in terms if part in str(name)]
            if not matching:
                raise ValueError(f"combine_terms: no term's name contains {part!r}.")
            tests.append((part, np.vstack(matching)))
        tests += list(extra_constraints or ())
        results = [self.wald_test(rows, use_f=False, scalar=scalar) for _, rows in tests]
        table = pd.DataFrame(
            [(result.statistic, float(result.pvalue), result.df_denom) for result in results],
            [name for name, _ in tests],
            ["statistic", "pvalue", "df_constraint"],
        )
        return contrast.WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare all levels of a factor, with p-values corrected for the number of pairs.

        Parameters
        ----------
        term_name : str
            As in the formula, such as ``"C(stage)"``.
        method : str or list of str
            For `statsmodels.stats.multitest.multipletests`.
        alpha : float
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The table is its ``result_frame``.
        """
        design = self._study.design
        rows, names, coding = _pairwise_contrasts(design, term_name, factor_labels)
        frame = contrast.t_test_multi(self, rows, method=method, alpha=alpha, contrast_names=names)
        return contrast.MultiCompResult(
            result_frame=frame,
            contrasts=rows,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )


def _read_constraints(hypothesis: Any, labels: pd.Index) -> tuple[Floats, Floats]:
    """The matrix R and the vector q of the hypothesis ``R @ params = q``."""
    if isinstance(hypothesis, Mapping):
        rows = np.eye(len(labels))[find_labels(labels, list(hypothesis), "The hypothesis")]
        return rows, np.array(list(hypothesis.values()), dtype=float)
    # In a string, a number is always a number, and a repeated name would be a guess.
    names = [str(label) for label in labels]
    repeats = Counter(names)
    usable = [
        f"\0{j}\0" if repeats[name] > 1 or looks_numeric(name) else name
        for j, name in enumerate(names)
    ]
    try:
        parsed = DesignInfo(usable).linear_constraint(hypothesis)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis: {getattr(error, 'message', error)}. The "
            f"{len(names)} coefficients are {some(labels, limit=10)}. For a name that is a number "
            "pass a dict such as {7157: 0}, and for a repeated name a matrix."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def _t_test(effect: Floats, sd: Floats, z: Floats, df: Any) -> ContrastResults:
    """Test each effect by itself, against the normal distribution or a t with `df`."""
    if df is not None:
        return ContrastResults(effect=effect, t=z, sd=sd, df_denom=df)
    return ContrastResults(effect=effect, statistic=z, sd=sd, distribution="norm")


def _wald_statistic(
    cov: Floats, rows: Floats, distance: Floats, small: SmallSample | None
) -> tuple[float, int]:
    """The joint chi-square and its degrees of freedom."""
    if small is None:
        chi2, rank = quadratic_form(rows @ cov @ rows.T, distance)
    else:
        chi2, rank = small.joint_test(rows, distance, cov)
    if rank < len(rows):
        warn(
            f"The covariance of the {len(rows)} constraints has rank {rank}, so only that many "
            "are tested.",
            ValueWarning,
        )
    return chi2, rank


def _term_columns(design: Design, labels: pd.Index) -> list[tuple[Any, Ints]]:
    """Each term's name and coefficients. A block is one term if a formula named it."""
    terms: list[tuple[Any, Ints]] = []
    for term, places, _ in design.by_term():
        if isinstance(term, BlockTerm) and not term.is_in_formula:
            terms += [(labels[place], np.array([place])) for place in places]
        else:
            terms.append((term.name, places))
    return sorted(terms, key=lambda term: term[1][0])


def _pairwise_contrasts(
    design: Design, term_name: str, factor_labels: Any
) -> tuple[Floats, list[str], Floats]:
    """The differences between all levels of a factor, their labels, and the factor's coding."""
    factors = {
        term.name: (term, places, own)
        for term, places, own in design.by_term()
        if isinstance(term, CodedTerm) and len(term.factors) == 1 and term.factors[0].levels
    }
    if term_name not in factors:
        raise ValueError(
            f"{quote(term_name)} is not the main effect of a factor in the model's formula. "
            f"Those are: {some(factors) or 'none'}."
        )
    term, places, own = factors[term_name]
    factor, coding = term.parts[0][0]
    assert coding is not None
    assert factor.levels is not None
    levels = factor.levels if factor_labels is None else list(factor_labels)
    if len(levels) != len(coding):
        raise ValueError(f"factor_labels needs {len(coding)} labels, for {some(factor.levels)}.")
    if len(own) < coding.shape[1]:
        raise ValueError(f"Only some columns of {term_name} were selected. Fit it as a whole term.")
    pairs = list(combinations(range(len(levels)), 2))
    rows = np.zeros((len(pairs), len(design.positions)))
    rows[:, places] = [(coding[second] - coding[first])[own] for first, second in pairs]
    return rows, [f"{levels[second]}-{levels[first]}" for first, second in pairs], coding
