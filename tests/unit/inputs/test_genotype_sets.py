"""Several files as one, slices of them, and chromosomes that not everyone has two of."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_isis, fast_sis, open_genotypes
from statsmodels_fast.inputs import genotypes as genotypes_module
from statsmodels_fast.sklearn import FASTSelector

from .test_genotypes import (
    COUNTS,
    OUTCOME,
    SAMPLES,
    TABLE,
    VARIANTS,
    N,
    P,
    cohort,
    plink2,
    screen,
    write,
)

BACKWARDS, MASK = np.arange(N)[::-1], np.arange(P) % 3 == 0


def part(path, rows, columns):
    return write(path, COUNTS[rows][:, columns], VARIANTS[columns], SAMPLES[rows])


@pytest.fixture
def whole(tmp_path):
    return open_genotypes(write(tmp_path / "whole.bed"))


def assert_same_scan(ours, theirs):
    tables = (screen(exog).gwas_table() for exog in (ours, theirs))
    pd.testing.assert_frame_equal(*tables, rtol=1e-9, check_categorical=False)


def test_files_are_lined_up_by_their_samples(tmp_path, whole):
    first = part(tmp_path / "1.bed", slice(None), slice(20))
    joined = open_genotypes([first, part(tmp_path / "2.bed", BACKWARDS, slice(20, None))])
    joined = pickle.loads(pickle.dumps(joined))
    assert_array_equal(joined[:, [25, 3, 39]], COUNTS[:, [25, 3, 39]])
    assert_same_scan(joined, whole)
    with dask.config.set(scheduler="threads"):
        assert_same_scan(joined.to_dask(7), whole)


def test_files_of_several_formats(tmp_path):
    joined = open_genotypes([cohort(tmp_path, form) for form in ("bed", "pgen", "bgen")])
    assert_array_equal(joined[:, :], np.tile(COUNTS, 3))


def test_files_of_other_people_are_refused_until_they_are_the_same(tmp_path):
    first = part(tmp_path / "1.bed", slice(None), slice(20))
    fewer = part(tmp_path / "2.bed", slice(2, None), slice(20, None))
    with pytest.raises(ValueError, match=r"different samples: .*'000'.* the same samples"):
        open_genotypes([first, fewer])
    with pytest.raises(ValueError, match="each file once"):
        open_genotypes([first, first])
    twice = part(tmp_path / "3.bed", np.r_[1, 1:N], slice(20, None))
    with pytest.raises(ValueError, match="Give each sample its own ID"):
        open_genotypes([first, twice])
    first = part(first, slice(2, None), slice(20))
    assert_array_equal(open_genotypes([first, fewer])[:, :], COUNTS[2:])


@pytest.fixture(params=["in memory", "on disk"])
def sliced(request, whole, monkeypatch):
    if request.param == "on disk":
        monkeypatch.setattr(genotypes_module, "_MOST_READ_AT_ONCE", 100)
    return whole[::-1, MASK]


def test_a_slice_keeps_its_people_and_alleles(tmp_path, whole, sliced):
    own = open_genotypes(part(tmp_path / "part.bed", slice(None), MASK))
    for form in (sliced, sliced[:, :][::-1], sliced.copy(), pickle.loads(pickle.dumps(sliced))):
        assert_same_scan(form, own)
    res = fast_isis(OUTCOME, sliced, impute="mean")
    assert_allclose(res.predict(whole), res.predict(own))
    assert_array_equal(sliced[:, ["rs3"]], COUNTS[::-1, [3]])
    with pytest.raises(KeyError, match=r"'rs1'. Select by a mask"):
        sliced[:, ["rs1"]]


@pytest.mark.parametrize(
    "use",
    [
        lambda x: np.nanmean(x, axis=0),
        lambda x: 2 - x,
        lambda x: x[np.isnan(x)].size,
        lambda x: x.T @ np.ones(len(x)),
        lambda x: np.c_[x, x],
        lambda x: x[[1, 2], :][:, 0],
        lambda x: x[3, 4],
        lambda x: x.astype(float).reshape(-1),
        lambda x: pd.DataFrame(np.asarray(x)).sum(),
        lambda x: x.__setitem__(np.isnan(x), 0) or x.sum(axis=1),
    ],
)
def test_a_slice_is_still_an_array(sliced, use):
    assert_allclose(use(sliced), use(COUNTS[::-1][:, MASK]), 1e-6)


def test_people_without_genotypes(tmp_path):
    genotypes = open_genotypes(part(tmp_path / "x.bed", slice(20, None), slice(None)))
    with pytest.raises(ValueError, match=r"\.has\("):
        screen(genotypes)
    for table in (TABLE, TABLE.droplevel("FID")):
        table = table[genotypes.has(table)]
        assert fast_sis(Surv(table.time, table.status), genotypes, impute="mean").nobs == N - 20


def test_a_selector_passes_genotypes_on(whole):
    outcome = Surv(*TABLE.loc[SAMPLES, ["time", "status"]].T.to_numpy())
    selector = FASTSelector(3, impute="mean").fit(whole, outcome)
    assert_array_equal(selector.transform(whole), COUNTS[:, selector.get_support()])


def test_a_file_that_was_written_again_is_noticed(tmp_path, whole):
    model = LinYingHazards(OUTCOME, whole, impute="mean")
    saved, expected = pickle.dumps(model), model.fit_regularized(alpha=0.1).params
    path = part(tmp_path / "whole.bed", BACKWARDS, slice(None))
    with pytest.raises(ValueError, match=r"has changed since it was opened.* Open it again"):
        pickle.loads(saved).fit_regularized(alpha=0.1)
    again = LinYingHazards(OUTCOME, open_genotypes(path), impute="mean")
    assert_allclose(again.fit_regularized(alpha=0.1).params, expected, 1e-9)


def test_negative_positions_are_left_out(tmp_path):
    variants = VARIANTS.assign(bp_position=VARIANTS["bp_position"].mask(MASK, -1))
    with pytest.warns(DataWarning, match=r"14 variants \(negative position\)"):
        genotypes = open_genotypes(write(tmp_path / "x.bed", COUNTS, variants))
    assert_array_equal(genotypes[:, :], COUNTS[:, ~MASK])


@pytest.mark.parametrize(
    ("ours", "theirs", "match"),
    [
        (["1", "2"], ["01", "Chr02"], True),
        (["X", "XY"], ["23", "PAR1"], True),
        (["MT", "Y"], ["chrM", "24"], True),
        (["23", "29"], ["X", "29"], False),
        (["1", "2"], ["10", "20"], False),
    ],
)
def test_spellings_of_a_chromosome(tmp_path, ours, theirs, match):
    first, second = (
        open_genotypes(
            write(tmp_path / f"{j}.bed", COUNTS, VARIANTS.assign(chromosome=np.repeat(names, 20)))
        )
        for j, names in enumerate((ours, theirs))
    )
    res = fast_isis(OUTCOME, first, impute="mean")
    if match:
        assert_allclose(res.predict(second), res.predict(first))
    else:
        with pytest.raises(ValueError, match="new genotypes lack"):
            res.predict(second)


def test_an_insertion_is_not_silently_a_deletion(tmp_path):
    def file(name, *alleles):
        variants = VARIANTS.copy()
        variants.loc[3, ["sid", "allele_1", "allele_2"]] = name, *alleles
        counts = np.where((np.arange(P) == 3) & (alleles[0] == "A"), 2 - COUNTS, COUNTS)
        return open_genotypes(write(tmp_path / f"{name}{alleles[0]}.bed", counts, variants))

    res = fast_isis(OUTCOME, first := file("rs3", "AT", "A"), impute="mean")
    with pytest.raises(ValueError, match=r"'rs99', with the alleles swapped.* both files have"):
        res.predict(deletion := file("rs99", "A", "AT"))
    common = fast_isis(OUTCOME, first[:, np.arange(P) != 3], impute="mean")
    assert_allclose(common.predict(deletion), common.predict(first))
    with pytest.warns(DataWarning, match=r"indels 'rs3' .* the same ID in both files"):
        res.predict(file("unnamed", "A", "AT"))
    assert_allclose(res.predict(file("rs3", "A", "AT")), res.predict(first))


@pytest.mark.parametrize("form", ["bed", "pgen"])
def test_counts_on_x_and_y_are_plinks(tmp_path, form):
    chromosomes, is_male = np.repeat(["1", "X", "Y", "XY", "MT"], P // 5), np.arange(N) % 3 == 0
    is_single = np.where(is_male[:, None], np.isin(chromosomes, ["X", "Y"]), False)
    is_single |= chromosomes == "MT"
    counts = np.where(is_single & (COUNTS == 1), 2 * (np.arange(N)[:, None] % 2), COUNTS)
    counts[np.ix_(~is_male, chromosomes == "Y")] = np.nan
    variants = VARIANTS.assign(chromosome=chromosomes, sid=[f"v{j}" for j in range(P)])
    write(tmp_path / "x.bed", counts, variants, sex=2 - is_male)
    plink2(tmp_path, "--bfile x --make-pgen --freq --missing variant-only --out x")
    genotypes = open_genotypes(tmp_path / f"x.{form}")
    theirs, gaps = (
        pd.read_csv(tmp_path / f"x.{suffix}", sep="\t", index_col="ID")
        for suffix in ("afreq", "vmiss")
    )
    table = screen(genotypes).gwas_table().loc[theirs.index]
    assert_allclose(table["effect_allele_frequency"], theirs["ALT_FREQS"], 0, 1e-6)
    assert_array_equal(table["n"], gaps["OBS_CT"] - gaps["MISSING_CT"])
    for flag, ours in (("--mac 40", {"min_count": 40}), ("--geno 0.02", {"max_missing": 0.02})):
        plink2(tmp_path, f"--bfile x {flag} --write-snplist --out kept")
        kept = (tmp_path / "kept.snplist").read_text().split()
        assert 5 < len(kept) < P - 5
        for exog in (genotypes, genotypes[::-1, :]):
            pvalues = fast_sis(OUTCOME, exog, impute="mean", **ours).pvalues
            assert list(pvalues.dropna().index) == kept
