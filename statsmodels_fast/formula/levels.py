"""The levels of a categorical factor, and the contrast between them."""

from typing import Any

import numpy as np
import pandas as pd
from patsy.contrasts import Poly, Sum, Treatment, code_contrast_matrix

from ..inputs.codes import report_missing_labels
from ..inputs.columns import looks_numeric, refuse_text
from ..inputs.study import MOST_DENSE_ELEMENTS, MOST_DENSE_FEATURES
from ..messages import some

# Text becomes a factor unasked only up to this many levels; beyond it is an ID or a number.
_MOST_UNASKED_LEVELS = 50
_MOST_NUMBER_LIKE_LEVELS = 10


def is_boolean(value: pd.Series) -> bool:
    """Whether a column holds truth values, if only as Python objects."""
    return pd.api.types.infer_dtype(value, skipna=True) == "boolean"


def check_meant_as_factor(value: pd.Series, name: str) -> None:
    """Look at a column that is not numeric, and that the formula did not put in ``C``."""
    column, otherwise = f"The column {name!r}", f" If it is a factor, write C({name})."
    if not (is_boolean(value) or isinstance(value.dtype, pd.CategoricalDtype)):
        frequencies = value.value_counts()
        numeric = np.array([looks_numeric(level) for level in frequencies.index], dtype=bool)
        if numeric.all():
            # A few codes such as "1", "2" and "3" are a factor; "12,5" is not a code.
            few = len(frequencies) <= _MOST_NUMBER_LIKE_LEVELS
            suspect = not (few and all(str(level).isdigit() for level in frequencies.index))
        else:
            suspect = numeric.mean() > 0.5 or 2 * frequencies[numeric].sum() > len(value)
        if suspect or value.dtype.kind in "mMc":
            refuse_text(value, column, otherwise)
        if len(frequencies) > min(_MOST_UNASKED_LEVELS, max(len(value) // 2, 10)):
            raise ValueError(
                f"{column} is text with {len(frequencies):,} different values, such as "
                f"{some(frequencies.index[:2])}. If it is an ID, leave it out of the formula."
                f"{otherwise}"
            )
    report_missing_labels(value, column, f" If it is a level, write C({name}).")


def learn_levels(
    value: pd.Series, declared: Any, contrast: Any, name: str
) -> tuple[list[Any], Any]:
    """The levels that some row has, and the contrast for just those."""
    observed = value.dropna().unique().tolist()
    if len(observed) < 2:
        raise ValueError(
            f"The factor {name} has only the level {some(observed)} in the rows used. "
            "Leave it out of the formula."
        )
    # Its contrasts alone would be a square matrix of that size.
    if (
        len(observed) > MOST_DENSE_FEATURES + 1
        or len(value) * (len(observed) - 1) > MOST_DENSE_ELEMENTS
    ):
        raise ValueError(
            f"The factor {name} has {len(observed):,} levels in {len(value):,} rows, and the limit "
            f"is {MOST_DENSE_FEATURES:,} columns or {MOST_DENSE_ELEMENTS:,} values. Pass it as "
            "strata= or groups=, or as a sparse block of indicators."
        )
    if declared is None and isinstance(value.dtype, pd.CategoricalDtype):
        declared = value.cat.categories.tolist()
    if declared is None:
        declared = sorted(observed, key=lambda level: (isinstance(level, str), level))
    try:
        # A level that no row has would be a column of zeros.
        declared, seen = list(declared), set(observed)
        used = [place for place, level in enumerate(declared) if level in seen]
        levels = [declared[place] for place in used]
        contrast = _for_levels(contrast, declared, used)
        code_contrast_matrix(False, levels, contrast, default=Treatment)
    except Exception as error:
        raise ValueError(
            f"Cannot code the factor {name}, whose levels are {some(observed)}: "
            f"{getattr(error, 'message', error)}. Write C(x), C(x, Treatment(level)) or "
            "C(x, levels=[...]); for two factors together write a:b."
        ) from error
    return levels, contrast


def _for_levels(contrast: Any, declared: list[Any], used: list[int]) -> Any:
    """A contrast counts the declared levels, so its positions must not shift when some go."""
    contrast = contrast() if isinstance(contrast, type) else contrast
    if len(used) == len(declared) or type(contrast) not in (Treatment, Sum, Poly):
        return contrast
    contrast = type(contrast)(**vars(contrast))  # The user's own must stay as it is.
    for option in ("reference", "omit"):
        place = getattr(contrast, option, None)
        if isinstance(place, int):
            level = place if place in declared else declared[place]
            if declared.index(level) not in used:
                raise ValueError(f"no row has the level {level!r}")
            setattr(contrast, option, level)
    if hasattr(contrast, "scores"):
        scores = range(len(declared)) if contrast.scores is None else list(contrast.scores)
        contrast.scores = (
            [scores[place] for place in used] if len(scores) == len(declared) else scores
        )
    return contrast
