"""The results of a fit in which some effects change with time."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..inputs import options
from ..inputs.matrix import find_labels
from ..inputs.study import Study
from ..messages import DataWarning
from ..numerics.arrays import Floats, Ints, divide
from ..prediction.hazard import FittedHazard, read_times, warn_beyond
from ..prediction.varying_hazard import VaryingHazard
from ..report import plots, tables
from ..survival.units import Units
from ..survival.varying_errors import Errors
from ..survival.varying_tests import EffectTests, examine_effects
from .check_results import CheckResults
from .sandwich_results import SandwichResults, Variances
from .small_bands import SmallBands
from .unpenalized import Sandwich, checked_equations, for_small_sample, sandwich_of, solve_equations


def fit_varying(
    model: Any, study: Study, units: Units, n_jobs: int, small_sample: bool
) -> VaryingResults:
    """Fit a dense study whose design has varying columns."""
    checked_equations(study, n_jobs)
    hazard = VaryingHazard(study, units)
    sandwich = sandwich_of(hazard, hazard.fit.sums, hazard.fit.inverse_d, units)
    errors = Errors(hazard.fit, units)
    if not small_sample:
        return VaryingResults(model, hazard, sandwich, examine_effects(errors))
    # The corrections are those of the same model with constant effects.
    constant, plain = solve_equations(study, units, n_jobs)
    corrected = for_small_sample(constant, plain, units)
    small, at = corrected.small_sample, hazard.constant
    assert small is not None
    inflation = np.sqrt(divide(np.diag(corrected.cov), np.diag(plain.cov)))
    cov = sandwich.cov * np.outer(inflation[at], inflation[at])
    B = sandwich.D @ cov @ sandwich.D
    sandwich = replace(sandwich, B=B, cov=cov, small_sample=small.select(at))
    bands = SmallBands.of(hazard, constant.params, corrected, inflation)
    return VaryingResults(model, hazard, sandwich, bands.corrected(examine_effects(errors)), bands)


class VaryingResults(SandwichResults, kind="varying fit"):
    """McKeague and Sasieni's model, as `LinYingHazards.fit` returns it for ``varying`` terms.

    A varying effect is estimated by its integral from time 0, the *cumulative effect*. Its slope at
    any time is the difference in hazard then. The coefficients, their tests and `plot` are as for
    `LinYingResults`, and cover the constant effects.

    Strata share the varying effects. With late entry the fit may begin after time 0, and curves
    then start from there. Errors at all event times cost rows times events, so in a large study ask
    for some `times`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    varying : Index
        The columns whose effects vary.
    follow_up : tuple of float
        The times between which enough rows are at risk. Nothing outside them is used.
    model : LinYingHazards
        Of the constant columns, as statsmodels' tools expect it to go with `params`.
    d, D, B, cov_type, nobs, n_events, n_dropped, n_groups, wald_statistic, wald_pvalue
        As for `LinYingResults`.
    """

    _TITLE = "Additive Hazards Results, with Varying Effects"
    _hazard: VaryingHazard

    def __init__(
        self,
        model: Any,
        hazard: VaryingHazard,
        sandwich: Sandwich,
        tests: EffectTests,
        small_bands: SmallBands | None = None,
        checks: CheckResults | None = None,
        by_cause: pd.DataFrame | None = None,
    ) -> None:
        self._small_bands = small_bands
        self._tests, self.follow_up = tests, (hazard.start, hazard.end)
        self.varying = model._labels[hazard.varying]
        constant = model._from_study(hazard.study.select(hazard.constant))
        params = hazard.params[hazard.constant]
        super().__init__(constant, model, hazard, params, sandwich, checks, by_cause)

    def _with_constant_effects(self) -> tuple[FittedHazard, Sandwich]:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit gave them.
            hazard, sandwich = solve_equations(self._hazard.study, self._units, 1)
        is_small = self._small is not None
        return hazard, for_small_sample(hazard, sandwich, self._units) if is_small else sandwich

    def _saved_state(self) -> dict[str, Any]:
        parts: dict[str, Any] = {
            "hazard": self._hazard,
            "sandwich": self._sandwich,
            "tests": self._tests,
        }
        parts["small_bands"] = self._small_bands
        parts["checks"] = None if self._hazard.study.has_rows else self._checks
        parts["by_cause"] = None if self._hazard.study.has_rows else self._by_cause
        return {
            "model": self._whole_model._from_study(self._hazard.study),
            **parts,
            "use_t": self.use_t,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        use_t = state.pop("use_t")
        VaryingResults.__init__(self, **state)
        self.use_t = use_t

    def remove_data(self) -> None:
        """Forget the rows. Estimates, summaries, plots of effects and predictions still work.

        Residuals do not, nor do standard errors at other times than those that are plotted.
        """
        self._restore(self._saved_state() | self._state_without_data())

    def _refitted(self, cov_type: str, groups: Any) -> Any:
        return self._whole_model._fit(cov_type, groups, None, self._small is not None)

    def _hazard_variances(self) -> Variances:
        hazard, errors = self._hazard, Errors(self._hazard.fit, self._units)

        def variances(stratum: int, centred: Floats, times: Floats) -> Floats:
            out = np.full((len(centred), len(times)), np.nan)
            inside = times <= hazard.end_of_follow_up(stratum)
            if inside.any():
                columns = centred[:, hazard.varying], centred[:, hazard.constant]
                out[:, inside] = errors.of_hazards(stratum, *columns, times[inside])
            return out

        return variances

    def _times(self, times: Any) -> tuple[Floats, pd.Index]:
        effects = self._hazard.effects
        if times is None:
            events = effects.knots[effects.jumps.any(axis=1)]
            return events, pd.Index(events, name="time")
        snapped, asked = read_times(times, self._study.facts.unit, effects.knots)
        if snapped.max() > self._hazard.end:
            warn_beyond(self._hazard.end)
        return snapped, pd.Index(asked, name="time")

    def cumulative_params(self, times: Any = None) -> pd.DataFrame:
        """The cumulative effects.

        Parameters
        ----------
        times : array_like, optional
            By default, the event times. Past the end of `follow_up` the result is NaN, with a
            warning.

        Returns
        -------
        DataFrame
            Times by varying columns.
        """
        at, labels = self._times(times)
        return pd.DataFrame(self._hazard.effects.at(0, at), labels, self.varying)

    def _errors(self, times: Floats) -> Floats:
        errors, inside = np.full((len(times), len(self.varying)), np.nan), times <= self._hazard.end
        if np.isin(times[inside], self._tests.times).all():
            errors[inside] = self._tests.errors[np.searchsorted(self._tests.times, times[inside])]
        else:
            errors[inside] = np.sqrt(Errors(self._hazard.fit, self._units).variances(times[inside]))
        return errors

    def cumulative_bse(self, times: Any = None) -> pd.DataFrame:
        """The pointwise standard errors of the cumulative effects, under the fit's `cov_type`.

        Parameters
        ----------
        times : array_like, optional
            As for `cumulative_params`. The cost grows with the rows times their number.

        Returns
        -------
        DataFrame
            Times by varying columns.
        """
        at, labels = self._times(times)
        return pd.DataFrame(self._errors(at), labels, self.varying)

    def _limits(self, times: Floats, alpha: float, simultaneous: bool) -> Floats:
        """Lower and upper limits, shape (times, varying columns, 2)."""
        errors, alpha = self._errors(times), options.number(alpha, "alpha", 0, 1)
        reach = (
            self._tests.reach(errors, alpha) if simultaneous else -special.ndtri(alpha / 2) * errors
        )
        both = reach[..., None] * [-1, 1]
        if self._small_bands is not None:
            least = (
                self._tests.least_quantiles(alpha) if simultaneous else -special.ndtri(alpha / 2)
            )
            both = self._small_bands.reaches(times, reach, least)
        return self._hazard.effects.at(0, times)[..., None] + both

    def cumulative_conf_int(
        self, times: Any = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Confidence limits for the cumulative effects.

        Parameters
        ----------
        times : array_like, optional
            As for `cumulative_bse`.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Give each effect a band that holds its whole curve, and not just each point by itself.

        Returns
        -------
        DataFrame
            By time, with a ``lower`` and an ``upper`` column under each varying one.
        """
        at, labels = self._times(times)
        limits = self._limits(at, alpha, options.flag(simultaneous, "simultaneous"))
        columns = pd.MultiIndex.from_product([self.varying, ["lower", "upper"]])
        return pd.DataFrame(limits.reshape(len(at), -1), labels, columns)

    @property
    def varying_tests(self) -> pd.DataFrame:
        """For each varying column, tests of ``no effect`` at any time, and of a ``constant`` one.

        Each has a statistic and a p-value. The statistic is the largest distance of the cumulative
        effect from zero, or from a straight line, when each time weighs as its precision.
        """
        tests, names = self._tests, ("no effect", "constant")
        columns = {
            f"{name} {part}": values[which]
            for which, name in enumerate(names)
            for part, values in (("statistic", tests.statistics), ("pvalue", tests.pvalues))
        }
        return pd.DataFrame(columns, self.varying)

    @property
    def _median_event(self) -> Floats:
        return self._tests.times[[len(self._tests.times) // 2]]

    def _further_tables(self, alpha: float) -> list[tuple[pd.DataFrame, Any]]:
        at, names = self._median_event, ["P(no effect)", "P(constant)"]
        columns = [self._hazard.effects.at(0, at)[0], self._errors(at)[0], *self._tests.pvalues]
        table = pd.DataFrame(
            dict(zip(["cumulative", "std err", *names], columns, strict=True)), self.varying
        )
        return [(table, dict.fromkeys(names, tables.probability))]

    def _remarks(self) -> list[str]:
        return [
            f"The last table has the effects that vary. cumulative is the effect's integral up to "
            f"time {self._median_event.item():g}, the middle of the events. The p-values test that "
            "it is zero at all times, and that it is constant.",
            self._hazard.describe_stretch(),
            *self._failures(),
        ]

    def test_constancy(self, **options: Any) -> Any:
        """Not available with any `options`: the tests for this model are in `varying_tests`."""
        raise ValueError(
            "A fit with varying effects tests their constancy itself. Read varying_tests, and put "
            "any other term that is to be tested inside varying()."
        )

    def plot_cumulative(
        self, feature: Any = None, *, alpha: float | None = 0.05, ax: Any = None
    ) -> Any:
        """Plot cumulative effects with their pointwise and simultaneous bands.

        Parameters
        ----------
        feature : label, optional
            By default all varying columns, each in its own panel.
        alpha : float or None
            One minus the coverage; None for no bands.
        ax : matplotlib.axes.Axes, optional
            For one feature.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shown: Ints = np.arange(len(self.varying))
        if feature is not None:
            shown = find_labels(self.varying, [feature], "feature")
        if ax is not None and len(shown) > 1:
            raise ValueError("One ax holds one effect. Name the feature, or leave ax out.")
        grid, times = self._tests.times, self._hazard.drawing_times()
        times = times[(times >= self._hazard.start) & (times <= grid[-1])]
        values = pd.DataFrame(self._hazard.effects.at(0, times), times, self.varying)
        bands = {}
        if alpha is not None:
            for name in ("simultaneous", "pointwise"):
                limits = self._limits(grid, alpha, name == "simultaneous")
                bands[f"{100 * (1 - alpha):g}% {name}"] = limits[:, shown]
        return plots.cumulative_effects(
            values.iloc[:, shown], grid, bands, self._study.facts.unit, ax
        )
