"""Genotype files. Those of other formats than bed are written by plink2, where it is installed."""

import pickle
import shutil
import subprocess

import bed_reader
import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_fast import (
    DataWarning,
    LinYingHazards,
    Surv,
    fast_isis,
    fast_sis,
    open_genotypes,
    simulate,
)

N, P = 203, 40
STATE = np.random.RandomState(0)
COUNTS = STATE.binomial(2, STATE.uniform(0.1, 0.9, P), (N, P)).astype(np.float32)
DRAWN = simulate.outcome(1.5 * (COUNTS[:, 3] - COUNTS[:, 7] + COUNTS[:, 20]), rng=0).to_frame()
COUNTS[STATE.uniform(size=(N, P)) < 0.02] = np.nan
SAMPLES = pd.MultiIndex.from_arrays(
    [[f"F{i // 2}" for i in range(N)], [f"{i:03}" for i in range(N)]], names=["FID", "IID"]
)
TABLE = DRAWN.set_axis(SAMPLES).sample(frac=1, random_state=0)
OUTCOME = Surv(TABLE["time"], TABLE["status"])
VARIANTS = pd.DataFrame(
    {
        "sid": [f"rs{j}" if j % 2 else "." for j in range(P)],
        "chromosome": np.repeat(["1", "2"], P // 2),
        "bp_position": 100 * (1 + np.arange(P) % (P // 2)),
        "allele_1": np.resize(["A", "C", "GT"], P),
        "allele_2": "G",
    }
)
FORMATS = ["bed", "pgen", "bgen"]
OPENERS = [open_genotypes, bed_reader.open_bed]


def write(path, counts=COUNTS, variants=VARIANTS, samples=SAMPLES, **of_samples):
    ids = {"fid": samples.get_level_values(0), "iid": samples.get_level_values(1), **of_samples}
    counts = np.ascontiguousarray(counts)
    bed_reader.to_bed(path, counts, {name: list(v) for name, v in (ids | dict(variants)).items()})
    return path


def plink2(folder, words):
    if not shutil.which("plink2"):
        pytest.skip("plink2 is not installed")
    subprocess.run(["plink2", *words.split()], cwd=folder, check=True, capture_output=True)


def cohort(folder, form):
    if form == "bed":
        return write(folder / "x.bed")
    write(folder / "source.bed")
    export = {"pgen": "--make-pgen", "bgen": "--export bgen-1.2 ref-first"}[form]
    plink2(folder, f"--bfile source {export} --out x")
    return folder / f"x.{form}"


def screen(exog):
    return fast_sis(OUTCOME, exog, statistic="logrank", impute="mean")


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_cohort(tmp_path, form):
    genotypes = pickle.loads(pickle.dumps(open_genotypes(cohort(tmp_path, form))))
    assert_array_equal(genotypes[:, :], COUNTS)
    assert_array_equal(genotypes[5:9, [7, 2, 7]], COUNTS[5:9, [7, 2, 7]])
    assert genotypes.samples.equals(SAMPLES)
    assert list(genotypes.variants.index[:3]) == ["1:100:G:A", "rs1", "1:300:G:GT"]
    assert list(genotypes.variants.iloc[-1]) == ["2", 2000, "A", "G"]
    expected = screen(pd.DataFrame(COUNTS, SAMPLES))
    assert_allclose(screen(genotypes).pvalues, expected.pvalues, 1e-9)
    table = screen(bed_reader.open_bed(write(tmp_path / "plain.bed"))).gwas_table()
    with dask.config.set(scheduler="threads"):
        for exog in (genotypes, genotypes.to_dask(7)):
            pd.testing.assert_frame_equal(screen(exog).gwas_table(), table, rtol=1e-9)


@pytest.mark.parametrize("form", FORMATS)
def test_frequencies_are_plinks(tmp_path, form):
    genotypes = open_genotypes(cohort(tmp_path, form))
    source = {
        "bed": "--bfile x",
        "pgen": "--pfile x",
        "bgen": "--bgen x.bgen ref-first --sample x.sample",
    }
    plink2(tmp_path, f"{source[form]} --freq --out x")
    theirs = pd.read_csv(tmp_path / "x.afreq", sep="\t")
    assert list(theirs["ALT"]) == list(genotypes.variants["effect_allele"])
    assert_allclose(np.nanmean(genotypes[:, :], axis=0) / 2, theirs["ALT_FREQS"], 0, 1e-6)
    table = screen(genotypes).gwas_table()
    assert_allclose(table["effect_allele_frequency"], theirs["ALT_FREQS"], 0, 1e-6)
    assert_array_equal(2 * table["n"], theirs["OBS_CT"])


VCF = """##fileformat=VCFv4.2
##FORMAT=<ID=DS,Number=A,Type=Float,Description="dosage">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c d
1 10 rs1 A G . . . GT:DS 0|1:1 1|1:2 ./.:. 0|0:0.25
1 20 rs2 C T,A . . . GT 0/1 1/2 0/0 0/0
X 5000000 rs3 C T . . . GT 1 0/1 0 .
""".replace(" ", "\t")


def test_dosages_phases_single_copies_and_more_alleles(tmp_path):
    (tmp_path / "x.vcf").write_text(VCF)
    (tmp_path / "sex.psam").write_text("#IID SEX\na 1\nb 2\nc 1\nd 1\n")
    plink2(tmp_path, "--vcf x.vcf --psam sex.psam --make-pgen --out all")
    plink2(tmp_path, "--pfile all --make-pgen vzs --out packed")
    for name in ("all", "packed"):
        with pytest.warns(DataWarning, match=r"1 variant \(not two alleles\): 'rs2'"):
            genotypes = open_genotypes(tmp_path / f"{name}.pgen")
        assert list(genotypes.variants.index) == ["rs1", "rs3"]
        assert list(genotypes.left_out["effect_allele"]) == ["T,A"]
        assert_array_equal(genotypes[:, :].T, [[1, 2, np.nan, 0], [2, 1, 0, np.nan]])
    (tmp_path / "x.vcf").write_text("".join(x for x in VCF.splitlines(True) if "rs2" not in x))
    plink2(tmp_path, "--vcf x.vcf dosage=DS --psam sex.psam --make-pgen vzs --out x")
    plink2(tmp_path, "--pfile x vzs --export bgen-1.2 ref-first id-paste=iid --out x")
    (tmp_path / "x.sample").unlink()
    for form in ("pgen", "bgen"):  # BGEN has 16 bits for a probability.
        genotypes = open_genotypes(tmp_path / f"x.{form}")
        assert_allclose(genotypes[:, :].T, [[1, 2, np.nan, 0.25], [2, 1, 0, np.nan]], 0, 2**-15)
        assert list(genotypes.samples) == [("0", name) for name in "abcd"]


@pytest.mark.parametrize("form", FORMATS)
def test_broken_sets_are_refused(tmp_path, form):
    path = cohort(tmp_path, form)
    listings = {"bed": ["bim", "fam"], "pgen": ["pvar", "psam"], "bgen": ["sample"]}[form]
    for file in (path.with_suffix(f".{suffix}") for suffix in (form, *listings)):
        whole = file.read_bytes()
        for kept in (0, len(whole) // 2, len(whole) - 90):
            file.write_bytes(whole[:kept])
            with pytest.raises(ValueError, match="cut short or damaged"):
                open_genotypes(path)
        file.unlink()
        if file.suffix != ".sample":  # That BGEN file has the IDs too.
            with pytest.raises(FileNotFoundError, match=f"{file.name} is not there"):
                open_genotypes(path)
        file.write_bytes(whole)
    with pytest.raises(ValueError, match=r"\.bed, \.pgen or \.bgen"):
        open_genotypes(tmp_path / "x")
    assert open_genotypes(path).shape == (N, P)


@pytest.fixture
def other(tmp_path):
    """The same people, with variants shuffled, renamed, and in part counted the other way."""
    swap, order = np.arange(P) % 3 == 0, np.random.RandomState(1).permutation(P)
    variants = VARIANTS.assign(sid=".", chromosome="chr" + VARIANTS["chromosome"])
    variants.loc[swap, ["allele_1", "allele_2"]] = variants.loc[
        swap, ["allele_2", "allele_1"]
    ].values
    return write(
        tmp_path / "other.bed", np.where(swap, 2 - COUNTS, COUNTS)[:, order], variants.iloc[order]
    )


UNNAMED_INDELS = pytest.mark.filterwarnings("ignore:The indels")


@UNNAMED_INDELS
@pytest.mark.parametrize("opener", OPENERS)
def test_a_variant_is_its_position_and_alleles(tmp_path, other, opener):
    first = opener(write(tmp_path / "x.bed"))
    model = LinYingHazards(OUTCOME, first, impute="mean")
    for res in (fast_isis(OUTCOME, first, impute="mean"), model.fit_regularized("ridge", alpha=1)):
        res, expected = pickle.loads(pickle.dumps(res)), res.fittedvalues.droplevel("FID")
        assert {3, 20} <= set(res.selected_idx)
        backwards = bed_reader.open_bed(other, count_A1=False)
        for second in (first, open_genotypes(other), bed_reader.open_bed(other), backwards):
            assert_allclose(res.predict(second)[expected.index], expected, 0, 1e-12)


@UNNAMED_INDELS
@pytest.mark.parametrize("term", ["snps", "I(snps ** 2)"])
def test_alleles_are_matched_in_a_formula_too(tmp_path, term):
    full, swapped = (
        np.nan_to_num(COUNTS),
        VARIANTS.rename(columns={"allele_1": "allele_2", "allele_2": "allele_1"}),
    )
    data = {**DRAWN.set_axis(SAMPLES), "age": pd.Series(np.arange(N) % 7, SAMPLES)}
    first, second = write(tmp_path / "x.bed", full), write(tmp_path / "y.bed", 2 - full, swapped)
    res = smf.linying(
        f"Surv(time, status) ~ age + {term}", data | {"snps": open_genotypes(first)}
    ).fit()
    assert_allclose(res.predict(data | {"snps": open_genotypes(second)}), res.fittedvalues)


@pytest.mark.parametrize("opener", OPENERS)
def test_what_cannot_be_matched_is_refused(tmp_path, opener):
    res = fast_isis(OUTCOME, opener(write(tmp_path / "x.bed")), impute="mean")
    for name, change in (
        ("build", {"bp_position": VARIANTS["bp_position"] + 1}),
        ("strand", {"allele_2": "T"}),
    ):
        with pytest.raises(ValueError, match="one genome build and strand"):
            res.predict(opener(write(tmp_path / f"{name}.bed", COUNTS, VARIANTS.assign(**change))))
    unplaced = VARIANTS.assign(sid=".", bp_position=0)
    anonymous = opener(write(tmp_path / "dots.bed", COUNTS, unplaced))
    with pytest.raises(ValueError, match="distinct positions or IDs"):
        fast_isis(OUTCOME, anonymous, impute="mean").predict(anonymous)
    named = unplaced.assign(sid=[f"v{j}" for j in range(P)])
    res = fast_isis(OUTCOME, opener(write(tmp_path / "named.bed", COUNTS, named)), impute="mean")
    backwards = opener(write(tmp_path / "backwards.bed", COUNTS[:, ::-1].copy(), named[::-1]))
    assert_allclose(res.predict(backwards), res.predict(COUNTS))


@UNNAMED_INDELS
@pytest.mark.parametrize("opener", OPENERS)
def test_a_variant_that_does_not_vary_in_the_new_cohort(tmp_path, opener):
    res = fast_isis(OUTCOME, opener(write(tmp_path / "x.bed")), impute="mean")
    counts, expected, variants = COUNTS.copy(), COUNTS.copy(), VARIANTS.copy()
    counts[:, [3, 20]], expected[:, [3, 20]] = 0, [0, 2]
    variants.loc[[3, 20], ["allele_1", "allele_2"]] = [["0", "G"], ["0", "GT"]]
    assert_allclose(
        res.predict(opener(write(tmp_path / "y.bed", counts, variants))), res.predict(expected)
    )
