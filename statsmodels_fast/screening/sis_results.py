"""The results of a screen."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..analysis import Analysis
from ..inputs import options
from ..inputs.study import Study
from ..inputs.variants import in_genome_order
from ..linying.model import LinYingHazards
from ..messages import count, some
from ..numerics.arrays import Floats, Ints, divide
from ..report import plots, tables
from ..report.genome import manhattan, summary_statistics
from ..report.results import Selection
from ..significance.saddlepoint import evidence_of, two_sided
from .marginal import estimate_columns
from .sis_rule import Screen, SISRule

_ROWS_SHOWN = 20
_REFILLED = "Where the mean could bias a test, the gaps were filled from the covariates instead."
_FOR_AHAZ = ["std err", "z", "d", "D", "B"]
_FEWEST_FOR_INFLATION = 100
_READ_AT_ONCE = 1 << 22  # elements; a larger selection is read only for a refit or for saving


class SISResults(Selection, kind="screen"):
    """A screen's scores and selection, as `fast_sis` returns them.

    A constant feature has score 0 and p-value 1. One adjusted for or filtered out has NaN.

    Attributes
    ----------
    selected : Index
        Labels, best first. An unnamed matrix's labels are its column numbers, from 0.
    selected_idx : ndarray of int
        Their positions.
    statistic, cov_type : str
    adjusted_for : Index
    nobs, n_events : int
    """

    _ROWS, _REMINDS_OF_COUNTS = ("_narrow",), True

    def __init__(
        self, analysis: Analysis, screen: Screen, rule: SISRule, caution: str | None
    ) -> None:
        width, marginals = len(analysis.labels), screen.marginals
        self._labels = analysis.labels
        self._facts = analysis.study.facts
        self._rule = rule.describe()
        self._subject, self._variants = rule.question.note(analysis), analysis.variants
        verdicts = marginals.verdict[analysis.free()] if rule.filters else None
        self._left_out = {
            why: int(np.sum(verdicts == code)) for code, why in rule.filters.describe().items()
        }
        self.cov_type, self._caution = analysis.units.cov_type, caution
        self._fixed_names = analysis.kept_names()
        self._narrow: Study | None = None
        self._unread: tuple[Study, Ints] | None = None
        study, positions = analysis.study, np.r_[analysis.kept, screen.selected]
        if study.can_gather(len(positions)):
            self._unread = study, positions
            if study.facts.nobs * len(positions) <= _READ_AT_ONCE:
                self._read_selected()
        # The features that were filtered out are set aside like the covariates.
        self._fixed = np.flatnonzero(~screen.screened[:width])
        self._eligible = screen.eligible[:width]
        names = ("score", "d", "D", "B", "calibrated", "variance")
        self._values = {name: getattr(marginals, name)[:width] for name in names}
        if len(marginals.log_ratio):
            for name in ("log_ratio", "log_ratio_error", "frequency"):
                self._values[name] = getattr(marginals, name)[:width]
            self._values["n"] = marginals.observed[:width]
        self._choices = rule.question.columns(marginals.choice[:width])
        self._is_refilled = analysis.filler is not None
        self._has_coefs = rule.question.has_coefs
        if screen.corrected_pvalues is not None:
            self._values["corrected"] = screen.corrected_pvalues[:width]
        for values in self._values.values():
            values[self._fixed] = np.nan
        self.statistic, self.selected_idx = rule.statistic, screen.selected
        self.selected = self._labels[screen.selected]
        self.adjusted_for = analysis.study.features.labels[analysis.kept]
        self.nobs, self.n_events = self._facts.nobs, self._facts.n_events

    def _read_selected(self) -> None:
        """Copy the columns that a refit needs, and let go of the wide matrix."""
        if self._unread is not None:
            study, positions = self._unread
            self._narrow, self._unread = study.gathered(positions), None

    def _saved_state(self) -> dict[str, Any]:
        self._read_selected()
        return super()._saved_state()

    def remove_data(self) -> None:  # noqa: D102
        if self._unread is not None:
            self._narrow, self._unread = self._unread[0], None
        super().remove_data()

    def _series(self, name: str) -> pd.Series:
        return pd.Series(self._values[name], self._labels, name=name, copy=True)

    @property
    def scores(self) -> pd.Series:
        """The statistic, in the features' own order. Positive means a higher hazard."""
        return self._series("score")

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values that a feature is independent of the outcome, given the covariates.

        They are the same for every statistic, and hold in the far tail.
        """
        return pd.Series(two_sided(self._values["calibrated"]), self._labels, name="pvalue")

    @cached_property
    def inflation(self) -> float:
        """The genomic control factor: the median chi-square, over the median that noise gives.

        It is near 1 if most features are null and their p-values hold. Well above 1, many features
        matter, or a confounder or clustering has been missed. It says little for a few features,
        for strongly correlated ones, or for very rare ones. It is NaN if none could be tested.
        """
        z = self._values["calibrated"][self._eligible]
        return float(np.median(z**2) / special.chdtri(1, 0.5)) if len(z) else np.nan

    @cached_property
    def _order(self) -> Ints:
        sizes = np.where(self._eligible, np.abs(self._values["score"]), -1.0)
        sizes[self._fixed] = -2.0
        return np.argsort(-sizes, kind="stable")

    @property
    def ranking_idx(self) -> Ints:
        """The positions of the features, best first, without those adjusted for or filtered out."""
        return self._order[: len(self._order) - len(self._fixed)].copy()

    @property
    def ranking(self) -> pd.Index:
        """The labels of the features, best first, without those adjusted for or filtered out."""
        return self._labels[self.ranking_idx]

    @property
    def constant(self) -> pd.Index:
        """The features that are constant, or that the covariates determine."""
        return self._labels[self._values["D"] == 0]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each ranked feature, best first.

        The columns are ``score``; the feature's ``coef``, ``std err`` and ``z`` in its own
        additive model, on its own scale; the calibrated ``pvalue``; with ``fdr`` or ``fwer``, the
        ``corrected pvalue``; the sums ``d``, ``D`` and ``B``; and whether it is ``selected``.

        ``std err`` and ``z`` are there to compare with ahaz. They fail for rare features, clusters
        and covariates that are not additive, where ``pvalue`` holds. So `summary` leaves them out.

        With ``time_weight="any"`` there is the ``time weight`` that each row took. With
        ``spline_df`` there are the spline's ``df``, and no estimates or sums.
        """
        return self._table(self.ranking_idx)

    def _table(self, rows: Ints) -> pd.DataFrame:
        values = {name: column[rows] for name, column in self._values.items()}
        columns = {
            "score": values["score"],
            **{name: choices[rows] for name, choices in self._choices.items()},
            **estimate_columns(*(values[name] for name in ("d", "D", "B", "calibrated"))),
            **({"corrected pvalue": values["corrected"]} if "corrected" in values else {}),
            **{name: values[name] for name in "dDB"},
            "selected": np.isin(rows, self.selected_idx),
        }
        table = pd.DataFrame(columns, self._labels[rows])
        return table if self._has_coefs else table.drop(columns=["coef", *_FOR_AHAZ])

    def _tested_variants(self) -> tuple[pd.DataFrame, Ints]:
        """The variants that have a p-value, in the genome's order, and their positions."""
        if self._variants is None:
            raise ValueError(
                "These features have no chromosomes, positions or alleles. Screen what "
                "open_genotypes returns, or use table and plot."
            )
        variants = in_genome_order(self._variants)
        variants = variants[self._eligible[variants["column"]]]
        return variants, variants["column"].to_numpy()

    def gwas_table(self) -> pd.DataFrame:
        r"""Summary statistics of the variants that were tested, in the GWAS Catalog's GWAS-SSF.

        To write the file, call ``to_csv(path, sep="\t", index=False, na_rep="#NA")``.

        Returns
        -------
        DataFrame
            In the genome's order, with chromosomes X, Y and MT as 23, 24 and 25. ``hazard_ratio``
            is for one copy of the effect allele, in the Cox model behind the p-value.
            ``standard_error`` is its log's, chosen so that Wald's test gives ``p_value``. The
            limits are 95% ones. ``n`` counts the rows in which the variant is not missing.
        """
        variants, columns = self._tested_variants()
        if "log_ratio" not in self._values:
            raise ValueError(
                "This screen has no single hazard ratio for a variant, as it is not of plain "
                "effects. Its results are in table."
            )
        values = {name: column[columns] for name, column in self._values.items()}
        return summary_statistics(variants, values)

    def _selected_model(self) -> tuple[Any, str]:
        self._read_selected()
        if self._narrow is None:
            raise ValueError(
                f"{count(len(self.selected), 'feature')} are too many to refit on "
                f"{self.nobs:,} rows. Screen with a smaller k, or use fit_regularized."
            )
        return LinYingHazards._from_study(self._narrow), "screening"

    def summary(self, *, top: int | None = _ROWS_SHOWN) -> tables.Summary:
        """Summarise the screen.

        Parameters
        ----------
        top : int or None
            How many of the selected features to list; None for all.

        Returns
        -------
        Summary
        """
        shown = self.selected_idx[: None if top is None else options.whole_number(top, "top")]
        right = [
            ("Statistic", self.statistic),
            ("Features", len(self._labels) - len(self._fixed)),
            ("Selected", len(self.selected)),
            ("Rule", self._rule),
        ]
        right += [("Covariance Type", self.cov_type), *self._left_out.items()]
        if np.count_nonzero(self._eligible) >= _FEWEST_FOR_INFLATION:
            right.append(("Inflation", f"{self.inflation:.3f}"))
        right += [("Constant Features", len(self.constant))] if len(self.constant) else []
        notes = [_REFILLED] if self._is_refilled else []
        notes += [] if len(shown) else ["No feature is selected."]
        if len(shown) < len(self.selected):
            notes.append(f"The best {len(shown)} of the {len(self.selected):,} selected are shown.")
        notes += [self._subject] if self._subject else []
        if left_out := sum(self._left_out.values()):
            notes.append(f"The filters left out {count(left_out, 'further feature')}.")
        if len(self.adjusted_for):
            notes.append(f"Adjusted for {some(self._fixed_names, limit=10)}.")
        body = []
        if len(shown):
            notes.append("Each feature has its own model. pvalue ignores the number of tests.")
            table = self._table(shown).drop(columns=[*_FOR_AHAZ, "selected"], errors="ignore")
            formats = dict.fromkeys(["pvalue", "corrected pvalue"], tables.probability)
            body.append(tables.frame_table(table, formats))
            notes += [] if self._subject else self._disagreement(shown)
        notes += [self._caution] if self._caution else []
        has_coefs = self._has_coefs and len(shown) > 0
        return self._summary("FAST Screening Results", right, body, notes, has_coefs)

    def _disagreement(self, rows: Ints) -> list[str]:
        """A note if the additive model sees effects in these rows that the p-values do not."""
        wald = divide(self._values["d"][rows], np.sqrt(self._values["B"][rows]))
        supported = self._values["calibrated"][rows] * np.sign(wald)
        if not (number := np.count_nonzero((np.abs(wald) > 3) & (supported < np.abs(wald) / 2))):
            return []
        return [
            f"In {number} of these rows the additive model overstates the evidence, as it does for "
            "rare features, clusters, and covariates that are not additive. Go by pvalue, and rank "
            'by statistic="logrank".'
        ]

    def _scatter(self, x: np.ndarray, y: Floats, labels: tuple[str, str], ax: Any) -> Any:
        return plots.scatter(x, y, self.selected_idx, self.selected[:8], labels, ax)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the scores in the features' order, with the selected ones marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels = "Feature number", f"Score ({self.statistic})"
        return self._scatter(np.arange(len(self._labels)), self._values["score"], labels, ax)

    def plot_qq(self, *, ax: Any = None) -> Any:
        """Plot the p-values against what pure noise would give.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        evidence = evidence_of(self._values["calibrated"])
        return plots.qq(evidence, self._eligible, self.selected_idx, self.selected, ax)

    def plot_manhattan(self, *, threshold: float | None = 5e-8, ax: Any = None) -> Any:
        """Plot each variant's evidence along the genome, and name the peaks that pass a threshold.

        Parameters
        ----------
        threshold : float or None
            The p-value at which to draw a line.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        line = (
            None if threshold is None else -np.log10(options.number(threshold, "threshold", 0, 1))
        )
        variants, columns = self._tested_variants()
        return manhattan(variants, evidence_of(self._values["calibrated"][columns]), line, ax)

    def plot_volcano(self, *, ax: Any = None) -> Any:
        """Plot each feature's evidence against its coefficient per standard deviation.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not self._has_coefs:
            raise ValueError("A spline has no one coefficient to plot. Use plot or plot_qq.")
        effects = divide(self._values["d"], self._values["D"]) * np.sqrt(
            np.abs(self._values["variance"])
        )
        labels = "Hazard difference per standard deviation", "-log10 p"
        return self._scatter(effects, evidence_of(self._values["calibrated"]), labels, ax)
