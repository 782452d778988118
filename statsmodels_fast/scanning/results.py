"""The results of a scan of many outcomes."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ..analysis import Analysis
from ..inputs import options
from ..inputs.matrix import find_labels
from ..inputs.outcomes import Outcomes
from ..inputs.variants import in_genome_order
from ..messages import count, quote, some
from ..numerics.arrays import Floats, Ints, divide
from ..report import genome, plots, scan_plots, tables
from ..report.headings import covariance_notes
from ..report.results import Results
from ..screening.variant_filter import Filters
from ..significance.saddlepoint import evidence_of, two_sided
from . import batch as b
from .pairs import Folder, Pairs

_IN_FOLDER = "_results.pickle"
# Each outcome's |z| are counted in bins, which gives medians and bounds in little memory.
_BIN, _BINS = 0.002, 4000
_USUAL_FDR = 0.05
_FEWEST_FOR_INFLATION = 100


class ScanResults(Results, kind="scan"):
    """Every feature's test against every outcome, as `fast_scan` returns them.

    A pair is NaN if its outcome was left out, or if its feature was filtered out, is constant or is
    determined by the covariates. The numbers have single precision. If they are in a folder, they
    are read from there when they are needed, and `save` keeps only the way to it.

    Attributes
    ----------
    features : Index
    cov_type : str
    nobs : int
        The rows that any outcome has.
    """

    def __init__(
        self,
        analysis: Analysis,
        outcomes: Outcomes,
        counts: pd.DataFrame,
        pairs: Pairs,
        filters: Filters,
        caution: str | None,
    ) -> None:
        self._facts, self._counts, self._pairs = analysis.study.facts, counts, pairs
        self.features, self._variants = analysis.labels, analysis.variants
        self.cov_type, self.nobs = analysis.units.cov_type, self._facts.nobs
        self._covariates, self._caution = analysis.kept_names(), caution
        self._filters = list(filters.describe().values())
        self._unit = "day" if all(surv.unit for surv in outcomes.survs) else "unit of time"

    def _save_in_folder(self) -> None:
        if isinstance(self._pairs, Folder):
            self.save(Path(self._pairs.path, _IN_FOLDER))

    @classmethod
    def load(cls, fname: Any) -> Self:
        """Open a saved result, or the folder of a finished scan, from a source that you trust.

        Parameters
        ----------
        fname : str, path or file
            What `save` wrote, or what was given as ``out``. That folder may have moved since.

        Returns
        -------
        ScanResults
        """
        if hasattr(fname, "read") or not (folder := Path(fname)).is_dir():
            return super().load(fname)
        if not (folder / _IN_FOLDER).exists():
            raise ValueError(f"{folder} holds no finished scan. Call fast_scan again to finish it.")
        results = super().load(folder / _IN_FOLDER)
        vars(results._pairs)["path"] = str(folder.absolute())
        return results

    @property
    def z(self) -> pd.DataFrame:
        """The signed normal quantiles of the p-values: features by outcomes."""
        return pd.DataFrame(self._pairs.table([b.Z])[0].T, self.features, self._counts.index)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values that a feature is independent of an outcome, given the covariates."""
        return two_sided(self.z)

    @cached_property
    def _histograms(self) -> Ints:
        counts = np.zeros((len(self._counts), _BINS + 1), np.int64)
        for outcomes, _, (z,) in self._pairs.pieces([b.Z]):
            bins = np.nan_to_num(np.minimum(np.abs(z) / _BIN, _BINS - 1), nan=_BINS).astype(np.intp)
            for outcome, own in zip(outcomes, bins, strict=True):
                counts[outcome] += np.bincount(own, minlength=_BINS + 1)
        return counts[:, :_BINS]

    @property
    def n_tests(self) -> int:
        """How many pairs were tested."""
        return int(self._histograms.sum())

    @property
    def outcomes(self) -> pd.DataFrame:
        """Each outcome's ``rows``, ``events``, ``inflation`` and ``hits``, and why ``left out``.

        The hits are those at a false discovery rate of 0.05 over all pairs. The inflation is as for
        a screen: near 1 if most features are null and their p-values hold.
        """
        edges, below = _BIN * np.arange(1, _BINS + 1), self._histograms.cumsum(axis=1)
        medians = np.array(
            [np.interp(own[-1] / 2, own, edges) if own[-1] else np.nan for own in below]
        )
        table = self._counts.copy()
        table.insert(2, "inflation", np.round(medians**2 / special.chdtri(1, 0.5), 3))
        table.insert(3, "hits", np.bincount(self._usual_hits["outcome"], minlength=len(table)))
        return table

    def _below(self, threshold: float) -> pd.DataFrame:
        """The pairs whose p-values are at most this, best first, with positions for their names."""
        least, parts = -special.ndtri(threshold / 2), [np.empty((5, 0))]
        for outcomes, span, values in self._pairs.pieces([b.Z, b.LOG_RATIO, b.EXTRA_EVENTS]):
            rows, columns = np.nonzero(np.abs(values[0], dtype=float) >= least - 1e-9)
            parts.append(
                np.vstack([outcomes[rows], span.start + columns, values[:, rows, columns]])
            )
        table = pd.DataFrame(
            np.hstack(parts).T, columns=["outcome", "feature", "z", "log", "extra"]
        )
        table = table.astype({"outcome": np.intp, "feature": np.intp})
        order = np.lexsort((table["feature"], table["outcome"], -table["z"].abs()))
        table = table.iloc[order].assign(pvalue=lambda own: two_sided(own["z"]))
        return table[table["pvalue"] <= threshold]

    def _at_fdr(self, fdr: float) -> pd.DataFrame:
        """Benjamini and Hochberg's hits. The histograms say how far down any can be."""
        beyond = self._histograms.sum(axis=0)[::-1].cumsum()[::-1]
        least_pvalues = two_sided(_BIN * np.r_[np.arange(1, _BINS), np.inf])
        table = self._below(
            fdr * beyond[least_pvalues * self.n_tests <= fdr * beyond].max() / max(self.n_tests, 1)
        )
        corrected = table["pvalue"].to_numpy() * self.n_tests / np.arange(1, len(table) + 1)
        table = table.assign(corrected=np.minimum.accumulate(corrected[::-1])[::-1])
        return table[table["corrected"] <= fdr]

    @cached_property
    def _usual_hits(self) -> pd.DataFrame:
        return self._at_fdr(_USUAL_FDR)

    def hits(
        self,
        *,
        fdr: float | None = None,
        fwer: float | None = None,
        threshold: float | None = None,
        per: float = 1,
    ) -> pd.DataFrame:
        """The significant pairs, best first. Give one rule; the default is ``fdr=0.05``.

        Parameters
        ----------
        fdr : float, optional
            The false discovery rate over all pairs, by Benjamini and Hochberg's rule.
        fwer : float, optional
            The chance of any false hit among all pairs, by Bonferroni's rule.
        threshold : float, optional
            The largest p-value, such as 5e-8. With 1, all pairs are listed.
        per : float
            Give the extra events for this much person-time, such as 1,000 years.

        Returns
        -------
        DataFrame
            Each pair's ``outcome``, ``feature``, ``z``, ``pvalue`` and, with `fdr` or `fwer`,
            ``corrected pvalue``. The ``hazard ratio``, with its ``lower`` and ``upper`` 95% limit,
            and the ``extra events`` are for one unit of the feature, given the covariates. The
            limits are those that agree with the p-value. For a very strong hit, above all with
            groups or weights, they can be wider than those of a Cox fit.
        """
        rules = {"fdr": fdr, "fwer": fwer, "threshold": threshold}
        given = {
            name: options.number(v, name, 0, 1, closed="right")
            for name, v in rules.items()
            if v is not None
        }
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} are different ways to select. Give one.")
        if threshold is not None:
            found = self._below(threshold)
        elif fwer is not None:
            found = self._below(fwer / max(self.n_tests, 1))
            found = found.assign(corrected=found["pvalue"] * self.n_tests)
        else:
            found = self._usual_hits if fdr in (None, _USUAL_FDR) else self._at_fdr(given["fdr"])
        estimates = found["log"].to_numpy()
        reach = special.ndtri(0.975) * _errors(estimates, found["z"].to_numpy())
        with np.errstate(over="ignore"):
            columns = {
                "outcome": self._counts.index[found["outcome"]],
                "feature": self.features[found["feature"]],
                **{name: found[name].to_numpy() for name in ("z", "pvalue")},
                **(
                    {"corrected pvalue": found["corrected"].to_numpy()} if threshold is None else {}
                ),
                "hazard ratio": np.exp(estimates),
                "lower": np.exp(estimates - reach),
                "upper": np.exp(estimates + reach),
                "extra events": found["extra"].to_numpy() * options.number(per, "per", 0),
            }
        return pd.DataFrame(columns)

    def summary(self, *, top: int = 20, per: float = 1) -> tables.Summary:
        """Summarise the scan, with its best hits at a false discovery rate of 0.05.

        Parameters
        ----------
        top : int
            How many to list.
        per : float
            As for `hits`.

        Returns
        -------
        Summary
        """
        hits, outcomes, facts = self.hits(per=per), self.outcomes, self._facts
        tested = outcomes[outcomes["left out"] == ""]
        ends = [f"{end:,}" for end in tested["events"].agg(["min", "max"]).dropna().astype(int)]
        left: list[tuple[str, Any]] = [
            ("Outcomes", len(tested)),
            ("No. Observations", self.nobs),
            ("No. Events", " to ".join(dict.fromkeys(ends)) or 0),
            ("Dropped Rows", facts.n_dropped),
            *([] if facts.strata is None else [("No. Strata", len(facts.strata))]),
        ]
        right: list[tuple[str, Any]] = [
            ("Features", len(self.features)),
            ("Pairs Tested", self.n_tests),
            (f"Hits, FDR {_USUAL_FDR:g}", len(hits)),
            ("Covariance Type", self.cov_type),
        ]
        if len(self.features) >= _FEWEST_FOR_INFLATION and self.n_tests:
            right.append(("Median Inflation", f"{tested['inflation'].median():.3f}"))
        shown = hits.head(options.whole_number(top, "top"))
        names = [
            f"{outcome}: {feature}" for outcome, feature in shown[["outcome", "feature"]].values
        ]
        table = shown.set_axis(shown["feature"] if len(outcomes) == 1 else names)
        table = table[["hazard ratio", "lower", "upper", "extra events", "pvalue"]]
        body = [tables.frame_table(table, {"pvalue": tables.probability})] if len(table) else []
        notes = [
            *self._notes_on_hits(len(shown), len(hits), per),
            *covariance_notes(facts, self.cov_type),
        ]
        return tables.Summary("FAST Scan Results", left, right, body, notes)

    def _notes_on_hits(self, n_shown: int, n_hits: int, per: float) -> list[str]:
        time = f"per {self._unit}" + ("" if per == 1 else f", in {per:,.10g} people")
        notes = [f"Effects are for one unit of a feature. Extra events are {time}."]
        notes = notes if n_shown else ["No pair is significant."]
        if n_shown < n_hits:
            notes.append(f"These are the best {n_shown} of the hits. All are in hits().")
        if self._covariates:
            notes.append(f"Adjusted for {some(self._covariates, limit=10)}.")
        if self._facts.imputed:
            notes.append("A gap in a feature was filled with its mean, given any covariates.")
        if self._filters:
            notes.append(f"A pair is left out if: {', or '.join(self._filters).lower()}.")
        if len(skipped := self._counts.index[self._counts["left out"] != ""]):
            notes.append(f"{count(len(skipped), 'outcome')} had too few events: {some(skipped)}.")
        return notes + ([self._caution] if self._caution else [])

    def _of_outcome(self, outcome: Any, fields: list[int]) -> Floats:
        names = self._counts.index
        if outcome is None and len(names) == 1:
            outcome = names[0]
        if outcome not in names or self._counts["left out"].iloc[names.get_loc(outcome)]:
            tested = names[self._counts["left out"] == ""]
            fault = f"{quote(outcome)} is not an outcome that was tested"
            fault = "There are several outcomes" if outcome is None else fault
            raise ValueError(f"{fault}. Name one of {some(tested, len(tested))}.")
        return self._pairs.table(fields, np.array([names.get_loc(outcome)]))[:, 0]

    def _tested_variants(self, z: Floats) -> tuple[pd.DataFrame, Ints]:
        if self._variants is None:
            raise ValueError(
                "These features have no chromosomes, positions or alleles. Scan what "
                "open_genotypes returns, or use hits."
            )
        variants = in_genome_order(self._variants)
        variants = variants[~np.isnan(z[variants["column"]])]
        return variants, variants["column"].to_numpy()

    def gwas_table(self, outcome: Any = None) -> pd.DataFrame:
        """One outcome's summary statistics, in the GWAS Catalog's GWAS-SSF.

        Parameters
        ----------
        outcome : label, optional
            It is not needed if there is only one.

        Returns
        -------
        DataFrame
            As `SISResults.gwas_table` gives it.
        """
        fields = [b.Z, b.LOG_RATIO, *([] if self._variants is None else [b.OBSERVED, b.FREQUENCY])]
        values = self._of_outcome(outcome, fields)
        variants, columns = self._tested_variants(values[0])
        z, estimates, observed, frequency = values[:, columns]
        named = {"calibrated": z, "log_ratio": estimates, "n": observed, "frequency": frequency}
        return genome.summary_statistics(
            variants, named | {"log_ratio_error": _errors(estimates, z)}
        )

    def plot_manhattan(
        self, outcome: Any = None, *, threshold: float | None = None, ax: Any = None
    ) -> Any:
        """Plot one outcome's evidence along the genome, or else along the features' order.

        Parameters
        ----------
        outcome : label, optional
            It is not needed if there is only one.
        threshold : float, optional
            The p-value at which to draw a line, and above which to name the peaks. By default
            5e-8 for variants, and otherwise Bonferroni's at 0.05 over all pairs.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        (z,) = self._of_outcome(outcome, [b.Z])
        if self._variants is None:
            figure = scan_plots.signed(z, self.features, None, self._line(threshold), "Feature", ax)
        else:
            variants, columns = self._tested_variants(z)
            line = self._line(5e-8 if threshold is None else threshold)
            figure = genome.manhattan(variants, evidence_of(z[columns]), line, ax)
        (ax or figure.axes[0]).set_title(
            "" if outcome is None else plots.plain(outcome), loc="left"
        )
        return figure

    def plot_qq(self, outcome: Any = None, *, ax: Any = None) -> Any:
        """Plot one outcome's p-values against what pure noise would give, and mark its hits.

        Parameters
        ----------
        outcome : label, optional
            It is not needed if there is only one.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        (z,), hits = self._of_outcome(outcome, [b.Z]), self._usual_hits
        place = 0 if outcome is None else self._counts.index.get_loc(outcome)
        own = hits["feature"][hits["outcome"] == place].to_numpy()
        return plots.qq(evidence_of(z), ~np.isnan(z), own, self.features[own], ax)

    def _line(self, threshold: float | None) -> float:
        usual = 0.05 / max(self.n_tests, 1) if threshold is None else threshold
        return float(-np.log10(options.number(usual, "threshold", 0, 1)))

    def plot_phewas(
        self,
        feature: Any,
        *,
        categories: Any = None,
        threshold: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot one feature's evidence for each outcome. A triangle points the way of its effect.

        Parameters
        ----------
        feature : label
        categories : mapping or Series, optional
            Each outcome's category, such as its chapter of the ICD, by which to group and colour.
        threshold : float, optional
            The p-value at which to draw a line. By default Bonferroni's at 0.05 over all pairs.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        position, names = find_labels(self.features, [feature], "feature"), self._counts.index
        z = self._pairs.table([b.Z], None, position)[0, :, 0]
        z, names = z[~np.isnan(z)], names[~np.isnan(z)]
        groups = None if categories is None else [dict(categories).get(n, "other") for n in names]
        figure = scan_plots.signed(z, names, groups, self._line(threshold), "Outcome", ax)
        (ax or figure.axes[0]).set_title(plots.plain(feature), loc="left")
        return figure

    def plot_heatmap(self, *, top: int = 30, ax: Any = None) -> Any:
        """Plot the z of the features and outcomes that have most hits. Alike ones stand together.

        Parameters
        ----------
        top : int
            The most features, and the most outcomes, to show.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        top, hits = options.whole_number(top, "top"), self._usual_hits
        best = hits if len(hits) else self._below(min(top / max(self.n_tests, 1), 1.0))
        # Of those with equally many hits, the one with the best hit comes first.
        outcomes, features = (
            best.groupby(name, sort=False).size().nlargest(top).index.to_numpy(np.intp)
            for name in ("outcome", "feature")
        )
        z = self._pairs.table([b.Z], outcomes, features)[0].T
        table = pd.DataFrame(z, self.features[features], self._counts.index[outcomes])
        return scan_plots.heatmap(table, hits["z"].abs().min() if len(hits) else np.inf, ax)

    plot = plot_heatmap


def _errors(estimates: Floats, z: Floats) -> Floats:
    """The standard errors with which Wald's tests give the p-values."""
    return np.where(z != 0, divide(np.abs(estimates), np.abs(z)), np.nan)
