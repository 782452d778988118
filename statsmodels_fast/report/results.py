"""What all results share: their summary's frame, refitting, and forgetting the rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

from ..inputs.study import Facts
from ..saving import SaveableResults
from .headings import covariance_notes, study_heading, study_notes
from .tables import Pairs, Summary, SummaryTable


class Results(SaveableResults):
    """A result of a study. Subclasses have ``_facts``, and ``cov_type`` if they take one."""

    _ROWS: ClassVar[tuple[str, ...]] = ()  # the attributes that hold something for each row
    _REMINDS_OF_COUNTS: ClassVar[bool] = False

    @property
    def _study_facts(self) -> Facts:
        return vars(self).get("_facts") or vars(self)["_hazard"].study.facts

    def remove_data(self) -> None:
        """Forget the rows of data. Estimates, summaries and predictions for new data remain."""
        for name in self._ROWS:
            held = getattr(self, name)
            setattr(self, name, held.without_data() if hasattr(held, "without_data") else None)

    def _summary(
        self,
        title: str,
        right: Pairs,
        body: Sequence[SummaryTable],
        notes: Sequence[str],
        has_coefs: bool = False,
        per: float = 1,
    ) -> Summary:
        """A summary with the study's heading. Its notes go around those of the result itself."""
        facts, cov_type = self._study_facts, getattr(self, "cov_type", None)
        advice = covariance_notes(facts, cov_type, self._REMINDS_OF_COUNTS) if cov_type else []
        notes = [*study_notes(facts, coefficients=has_coefs, per=per), *notes, *advice]
        return Summary(title, study_heading(facts), right, body, notes)


class Selection(Results):
    """A result whose selected features can be fitted again, as an ordinary model."""

    def _selected_model(self) -> tuple[Any, str]:
        """The model of the kept and the selected columns, and what selected them."""
        raise NotImplementedError

    def refit(self, *, cov_type: str | None = None, groups: Any = None) -> Any:
        """Fit the kept covariates and the selected features together, without a penalty.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "cluster"}, optional
            By default the screen's own. A penalised fit has none, and takes "nonrobust".
        groups : array_like, optional
            As for `LinYingHazards.fit`.

        Returns
        -------
        LinYingResults
            Its p-values ignore the selection, and its summary says so.
        """
        model, selected_by = self._selected_model()
        return model._fit(cov_type or getattr(self, "cov_type", "nonrobust"), groups, selected_by)
