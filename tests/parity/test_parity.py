import bed_reader
import numpy as np
import pytest

from statsmodels_fast import PBIC, SCAD, Surv, fast_isis, fast_sis, open_genotypes

from ..synthetic import make
from . import (
    bridge,
    competing_cases,  # noqa: F401 (It adds to CASES.)
    references,
)
from .cases import CASES, HAZARD_RATIOS, PRELUDE, outcome, variants
from .references import Case, assert_close


@pytest.fixture
def reference(request):
    return request.config.stash[references.KEY]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_agrees_with_r(case, reference):
    inputs = case.inputs()
    theirs, ours = reference(case, inputs), case.ours(inputs)
    assert set(ours) == set(theirs)
    for name in theirs:
        assert_close(ours[name], theirs[name], case.tolerance, name)


RANKS = {"fast": "FAST", "z": "z", "coef": "coef", "loss": "crit"}
STUDIES, ROWS, FEATURES, K = 100, 150, 120, 12


def isis_inputs():
    studies = [make(seed, ROWS, FEATURES) for seed in range(STUDIES)]
    return {
        "time": np.column_stack([data.time for data in studies]),
        "status": np.column_stack([data.status for data in studies]),
        # ahaz does not standardise for its first ranking.
        "X": np.hstack([data.X / data.X.std(axis=0) for data in studies]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("statistic", RANKS)
def test_isis_picks_the_same_set_as_ahazisis(statistic, reference):
    code = f"""
    list(selected=t(sapply(seq_len(ncol(time)), function(i) {{
        fit <- ahazisis(Surv(time[, i], status[, i]), X[, (i - 1) * {FEATURES} + 1:{FEATURES}],
                        nsis={K}, rank="{RANKS[statistic]}", tune=bic.control())
        c(sort(fit$ISISind), rep(0, {K}))[1:{K}]
    }})))
    """
    inputs = isis_inputs()
    theirs = reference(Case(f"isis-{statistic}", "ahaz", None, code, None, 0), inputs)["selected"]
    differing = []
    for i, X in enumerate(np.hsplit(inputs["X"], STUDIES)):
        surv = Surv(inputs["time"][:, i], inputs["status"][:, i])
        ours = fast_isis(surv, X, statistic=statistic, k=K, penalty=SCAD(), tune=PBIC())
        if list(ours.selected_idx + 1) != list(theirs[i][theirs[i] > 0]):
            differing.append(i)
    print(f"{statistic}: {STUDIES - len(differing)} of {STUDIES} agree; not {differing}")
    assert len(differing) <= 5


def test_hazard_ratios_are_within_a_fifth_of_coxphs_standard_error(reference, tmp_path):
    v = variants()
    theirs = reference(Case("hazard-ratios", "survival", None, PRELUDE + HAZARD_RATIOS, None, 0), v)
    bed_reader.to_bed(tmp_path / "x.bed", v["G"].astype(np.int8))
    table = fast_sis(outcome(v), open_genotypes(tmp_path / "x.bed"), adjust=v["X"]).gwas_table()
    assert np.abs(theirs["coef"] / theirs["se"]).max() > 7
    assert (np.abs(np.log(table["hazard_ratio"]) - theirs["coef"]) < theirs["se"] / 5).all()
    assert_close(table["standard_error"], theirs["se"], 0.1, "standard_error")


def test_no_recording_is_left_over():
    names = {case.name for case in CASES} | {f"isis-{statistic}" for statistic in RANKS}
    assert {path.stem for path in references.RECORDED.iterdir()} == names | {"hazard-ratios"}


class TestTheSuiteItself:
    case = CASES[0]

    def test_a_missing_recording_fails(self, tmp_path):
        with pytest.raises(pytest.fail.Exception, match="no recording"):
            references.References(set(), False, tmp_path)(self.case, self.case.inputs())

    def test_a_recording_of_other_inputs_fails(self):
        inputs = self.case.inputs()
        with pytest.raises(pytest.fail.Exception, match="changed since"):
            references.References(set(), False)(self.case, inputs | {"X": 2 * inputs["X"]})

    def test_without_r_the_recording_is_used_unless_live_is_required(self, monkeypatch):
        monkeypatch.setattr(bridge, "version", lambda package: None)
        lenient = references.References(set(), False)
        assert "coef" in lenient(self.case, self.case.inputs())
        assert "recorded under R" in lenient.report()[0]
        with pytest.raises(pytest.fail.Exception, match="must run live"):
            references.References({"ahaz"}, False)(self.case, self.case.inputs())
