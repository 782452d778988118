import numpy as np
import pandas as pd
import pytest

from statsmodels_fast.selection.procedures import Procedure

from ..synthetic import make

GENES = ["HLA-A", "7SK", "hsa-miR-93-5p", "AKT1 AKT2|Akt_pS473", "<b>", "50%_x"]


@pytest.fixture
def frame():
    """A clinical table with six awkwardly named genes, indexed by sample ID."""
    data, state = make(3, n=90, p=7, ties=True), np.random.RandomState(4)
    columns = {
        "time": data.time,
        "status": data.status,
        "age": 60 + 4 * data.X[:, 6],
        "stage": state.choice(["I", "II", "III"], 90),
        "site": state.choice(["north", "south"], 90),
        "w": state.uniform(0.5, 2, 90),
        "family": np.arange(90) // 3,
        **dict(zip(GENES, data.X.T, strict=False)),
    }
    return pd.DataFrame(columns, index=[f"P{i:02}" for i in range(90)])


@pytest.fixture
def parts(monkeypatch):
    """The rows of each resample."""
    seen, repeat = [], Procedure.repeat

    def watched(self, task, analysis, parts, rng):
        seen.extend(parts)
        return repeat(self, task, analysis, parts, rng)

    monkeypatch.setattr(Procedure, "repeat", watched)
    return seen
