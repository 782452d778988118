"""Who is at risk when: the one owner of ties, entry times, weights and strata."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..numerics.arrays import (
    Bools,
    Floats,
    Ints,
    divide,
    running_sum,
    scale_rows,
    summing_matrix,
)


class RiskSets:
    """The risk sets of one sample, and running sums over them.

    Each stratum's time axis is cut at its entry and exit times, the *knots*. A *slot* is
    the stretch from one knot up to and including the next, so the risk set is constant on
    it and events fall at its end. Slots are numbered by stratum and then by time, and row
    ``i`` is at risk in slots ``first[i]`` to ``last[i]``. Rows keep the caller's order.

    Parameters
    ----------
    time : ndarray, shape (n,)
        Exit times.
    status : ndarray of bool, shape (n,)
        Whether the exit is an event.
    entry : ndarray, shape (n,), optional
        A row is at risk on ``(entry, time]``; without entry times, on ``[0, time]``.
    weights : ndarray, shape (n,), optional
        Non-negative weights. A row of weight zero is in no risk set.
    strata : ndarray of int, shape (n,), optional
        Codes from 0.

    Attributes
    ----------
    knots, slot_strata : ndarray, shape (slots,)
        The end and the stratum of each slot.
    shares : ndarray, shape (n,)
        Each row's share in a feature's mean and variance. Tilting leaves it as it is.
    by_exit : ndarray of int, shape (n,)
        The rows in the order of their last slots.
    at_risk, failing : ndarray, shape (slots,)
        The weight at risk in each slot, and the weight failing at its end.
    hazard : ndarray, shape (slots,)
        The Nelson-Aalen jumps.
    tie_factor : ndarray, shape (slots,)
        ``(at_risk - failing) / (at_risk - 1)``, or 1 without a tie. Tied events are drawn without
        replacement, which lowers a score's variance by this factor. Tilting leaves it as it is.
    length : ndarray, shape (slots,)
        The duration of each slot; zero where nobody is at risk.
    pace : ndarray, shape (slots,)
        The share of each slot's time that counts; 1 except after `grouped`.
    emphasis : ndarray, shape (slots,)
        What each slot's part of a score is multiplied by; 1 except after `emphasised`.
    """

    def __init__(
        self,
        time: Floats,
        status: Bools,
        entry: Floats | None = None,
        weights: Floats | None = None,
        strata: Ints | None = None,
    ) -> None:
        n = len(time)
        self.status = status
        self.has_entry = entry is not None
        self.strata = np.zeros(n, np.intp) if strata is None else strata

        times = time if entry is None else np.concatenate([time, entry])
        codes = self.strata if entry is None else np.tile(self.strata, 2)
        order = np.argsort(times)
        if strata is not None:
            order = order[np.argsort(codes[order], kind="stable")]
        times, codes = times[order], codes[order]
        opens = np.r_[True, (times[1:] != times[:-1]) | (codes[1:] != codes[:-1])]
        slots = np.empty(len(order), np.intp)
        slots[order] = np.cumsum(opens) - 1

        self.knots, self.slot_strata = times[opens], codes[opens]
        self.stratum_start = np.searchsorted(self.slot_strata, np.arange(codes[-1] + 2))
        self.last, self.by_exit = slots[:n], order if entry is None else order[order < n]
        self.first = self.stratum_start[self.strata] if entry is None else slots[n:] + 1
        opens_stratum = np.r_[True, self.slot_strata[1:] != self.slot_strata[:-1]]
        self._span = np.where(opens_stratum, self.knots, np.diff(self.knots, prepend=0.0))
        self.pace: Floats = np.ones(len(self.knots))
        self.emphasis: Floats = self.pace
        self._set_weights(np.ones(n) if weights is None else weights)
        self.shares = self.weights / self.total_weight

    def _set_weights(self, weights: Floats, event_weights: Floats | None = None) -> None:
        self.weights = weights
        self.derived: dict[str, Any] = {}  # for other modules to keep what they work out from these
        self.active = weights > 0
        self.total_weight = float(weights.sum())
        self.event_weights = weights * self.status if event_weights is None else event_weights
        self.count = self._running_total(self.active.astype(float))
        # Counts are exact, so they decide what is empty; sums of weights leave rounding dust.
        unweighted = np.array_equal(weights, self.active)
        self.at_risk = self.count if unweighted else self._running_total(weights) * (self.count > 0)
        self.failing: Any = np.bincount(self.last, self.event_weights, len(self.knots))
        self.hazard = divide(self.failing, self.at_risk)
        if event_weights is None:
            spared = divide(self.at_risk - self.failing, self.at_risk - 1)
            self.tie_factor = np.where(self.failing > 1, np.maximum(spared, 0.0), 1.0)
        self.length = np.where(self.count > 0, self._span * self.pace, 0.0)

    def _running_total(self, values: Floats) -> Floats:
        size = len(self.knots) + 1
        change = np.bincount(self.last + 1, values, size) - np.bincount(self.first, values, size)
        return np.cumsum(change[:0:-1])[::-1]

    def restrict(self, rows: Bools) -> RiskSets:
        """The risk sets of some rows. The others stay in place, with weight zero."""
        part = self._reweighted(self.weights * rows, None)
        part.shares = part.weights / part.total_weight
        return part

    def within(self, start: float, end: float) -> RiskSets:
        """The risk sets of the stretch ``(start, end]``. Rows that miss it get weight zero."""
        exits = self.knots[self.last]
        if not self.has_entry:
            return RiskSets(
                np.minimum(exits, end),
                self.status & (exits <= end),
                None,
                self.weights,
                self.strata,
            )
        entries = self.knots[self.first - 1]
        inside = (entries < end) & (exits > start)
        return RiskSets(
            np.where(inside, np.minimum(exits, end), end),
            self.status & inside & (exits <= end),
            np.where(inside, np.maximum(entries, start), start),
            self.weights * inside,
            self.strata,
        )

    def with_status(self, status: Bools) -> RiskSets:
        """The same risk sets with other events, such as those of a competing cause."""
        other = copy.copy(self)
        other.status = status
        return other._reweighted(self.weights, None)

    def tilted(self, relative_hazards: Floats) -> RiskSets:
        """Risk sets that weigh each row by its chance of being next to fail, as in Cox's model."""
        return self._reweighted(self.weights * relative_hazards, self.event_weights)

    def emphasised(self, emphasis: Floats) -> RiskSets:
        """Risk sets in which a feature acts as its value times a function of time."""
        other = self._copied()
        other.emphasis, other.derived = emphasis, {}
        return other

    def grouped(self) -> RiskSets:
        """Risk sets in which an additive effect stays constant, if ties come from rounded times.

        Over a period in which the share q fails, adding b to the hazard adds only ``(1 - q) b``
        times its length to the chance of failing. So the time before a tie counts for less by its
        tie factor. Events at time 0 stand for a period of unknown length, and count as censored.
        """
        slots = np.arange(len(self.knots))
        ends_period = (self.failing > 0) | np.isin(slots + 1, self.stratum_start)
        period_end = np.flatnonzero(ends_period)[np.cumsum(ends_period) - ends_period]
        other = copy.copy(self)
        other.pace = self.tie_factor[period_end]
        other.status = self.status & (self.knots[self.last] > 0)
        return other._reweighted(self.weights, None)

    def _copied(self) -> RiskSets:
        _ = self._changes_by_row  # Made now, it serves every copy.
        other = copy.copy(self)
        for name in ("max_rank", "examples", "person_time", "shared_length"):
            vars(other).pop(name, None)
        return other

    def _reweighted(self, weights: Floats, event_weights: Floats | None) -> RiskSets:
        other = self._copied()
        other._set_weights(weights, event_weights)
        return other

    @property
    def tied_hazard(self) -> Floats:
        """The measure under which Z'HZ is the log-rank variance."""
        return self.hazard * self.tie_factor * self.emphasis**2

    @property
    def mean_tie_factor(self) -> float:
        """The tie factor of an average event."""
        return float((self.failing * self.tie_factor).sum() / self.failing.sum())

    @property
    def has_strata(self) -> bool:
        """Whether there are several."""
        return len(self.stratum_start) > 2

    @property
    def has_large_strata(self) -> bool:
        """Whether each stratum's own mean can be taken from a feature before it is bent.

        Centring keeps a shift between strata out of curves and products. But in a matched pair it
        would leave both rows the same square, and so nothing to compare.
        """
        return self.has_strata and self.active.sum() >= 20 * np.count_nonzero(
            np.bincount(self.strata, self.active)
        )

    @cached_property
    def max_rank(self) -> int:
        """The most features that D can tell apart: each stratum's baseline costs a row."""
        return int(self.active.sum() - np.count_nonzero(np.bincount(self.strata[self.active])))

    @cached_property
    def examples(self) -> Ints:
        """A row of positive weight from each stratum."""
        rows = np.flatnonzero(self.active)
        examples = np.full(len(self.stratum_start) - 1, rows[0])
        examples[self.strata[rows]] = rows
        return examples

    @cached_property
    def person_time(self) -> float:
        """The weighted time at risk, in risk sets of two or more."""
        return float((self.at_risk * self.shared_length).sum())  # BLAS would wake its threads

    @cached_property
    def shared_length(self) -> Floats:
        """`length`, but zero where one row is at risk alone.

        Such a row equals its risk set's mean and adds nothing to D. Leaving it out keeps one
        very long follow-up from swamping the sums. As D's measure, it has any emphasis squared.
        """
        return np.where(self.count > 1, self.length * self.emphasis**2, 0.0)

    @cached_property
    def _exits(self) -> sparse.csc_array:
        return summing_matrix(self.last, len(self.knots))

    @cached_property
    def _changes(self) -> sparse.csc_array:
        n = len(self.last)
        # A row joins at its last slot and leaves before its first; slot -1 is simply dropped.
        places = np.column_stack([np.maximum(self.first - 1, 0), self.last]).ravel()
        signs = np.column_stack([-1.0 * (self.first > 0), np.ones(n)]).ravel()
        return sparse.csc_array((signs, places, np.arange(0, 2 * n + 1, 2)), (len(self.knots), n))

    @cached_property
    def _changes_by_row(self) -> sparse.csr_array:
        return self._changes.T

    @cached_property
    def _exit_edges(self) -> Ints:
        return np.searchsorted(self.last[self.by_exit], self.stratum_start)

    def rows_of(self, stratum: int) -> Ints:
        """One stratum's rows of positive weight."""
        rows = self.by_exit[self._exit_edges[stratum] : self._exit_edges[stratum + 1]]
        return rows[self.active[rows]]

    def centre(self, values: Floats) -> Floats:
        """Subtract each stratum's weighted mean, and set rows of weight zero to zero.

        No statistic changes, but the running sums below lose no digits on centred columns.
        """
        single = len(self.stratum_start) == 2
        spread, idle = slice(None) if single else self.strata, np.flatnonzero(~self.active)
        # Subtracting one of its own values first makes a constant column exactly zero.
        centred = np.subtract(values, values[self.examples][spread], order="C")
        centred[idle] = 0.0
        shares = divide(self.weights, np.bincount(self.strata, self.weights)[self.strata])
        if single:
            centred -= shares @ centred
        else:
            centred -= (summing_matrix(self.strata, len(self.examples), shares) @ centred)[spread]
        centred[idle] = 0.0
        return centred

    def stratum_means(self, values: Floats) -> Floats:
        """The weighted means of some columns: (n, p) to (strata, p)."""
        values = values if self.active.all() else np.where(self.active[:, None], values, 0.0)
        totals = np.bincount(self.strata, self.weights)
        return divide(
            summing_matrix(self.strata, len(totals), self.weights) @ values, totals[:, None]
        )

    def sum_at_risk(self, values: Floats) -> Floats:
        """Sum rows over each slot's risk set, without weights: (n, ...) to (slots, ...)."""
        return running_sum((self._changes @ values)[::-1])[::-1]

    def sum_exits(self, values: Floats) -> Floats:
        """Sum rows by the slot in which they leave, without weights."""
        return self._exits @ values

    def means(self, values: Floats) -> Floats:
        """The weighted mean of each slot's risk set; zero where it is empty."""
        totals = self.sum_at_risk(scale_rows(self.weights, values))
        return scale_rows(divide(1.0, self.at_risk), totals)

    def only(self, slots: Ints) -> SomeSlots:
        """The same sums over some ascending slots, such as those with events."""
        key = f"{len(slots)} slots"
        known = self.derived.get(key)
        if known is None or not np.array_equal(known.slots, slots):
            known = self.derived[key] = SomeSlots(self, slots)
        return known

    def sum_while_at_risk(self, per_slot: Floats) -> Floats:
        """Sum slots over each row's time at risk: (slots, ...) to (n, ...)."""
        return self._changes_by_row @ running_sum(np.array(per_slot))

    def accumulate(self, per_slot: Floats) -> Floats:
        """Running sums over the slots, starting afresh in each stratum."""
        totals = running_sum(np.array(per_slot))
        if len(self.stratum_start) == 2:
            return totals
        return totals - (totals - per_slot)[self.stratum_start[self.slot_strata]]


class SomeSlots:
    """Running sums over some slots alone. With many rows and few events they cost far less."""

    def __init__(self, risk: RiskSets, slots: Ints) -> None:
        self.slots, self._at_risk = slots, risk.at_risk[slots]
        passed = np.searchsorted(slots, np.arange(len(risk.knots) + 1))
        places = np.column_stack([passed[risk.first], passed[risk.last + 1]]).ravel()
        signed = np.column_stack([-risk.weights, risk.weights]).ravel()
        pointers = np.arange(0, len(places) + 1, 2)
        self._changes = sparse.csc_array(
            (signed, places, pointers), (len(slots) + 1, len(pointers) - 1)
        )
        self._changes.data[places == 0] = 0.0  # Nothing lies before the first slot.
        self._changes.eliminate_zeros()

    def means(self, values: Floats) -> Floats:
        """The weighted mean of each of these slots' risk sets."""
        totals = running_sum((self._changes @ values)[:0:-1])[::-1]
        return scale_rows(divide(1.0, self._at_risk), totals)

    def weighted_sums(self, per_slot: Floats) -> Floats:
        """Each row's weight, times the sum over these slots while it is at risk."""
        return self._changes.T @ running_sum(
            np.concatenate([np.zeros((1, *per_slot.shape[1:])), per_slot])
        )
