"""The lists of samples and variants, however they were saved. The genotypes need no plink2."""

import codecs

import bed_reader
import numpy as np
import pandas as pd
import pgenlib
import pytest
from bgen import BgenWriter
from numpy.testing import assert_array_equal

from statsmodels_fast import DataWarning, open_genotypes

N, P = 22, 30
COUNTS = np.random.RandomState(0).binomial(2, 0.4, (N, P))
FID, IID = [f"Fé{i // 2}" for i in range(N)], [f"s{i:02}" for i in range(N)]
SEX, NOTHING = [str(1 + i % 2) for i in range(N)], ["0"] * N
SNP, POSITION = [f"rs{j}" for j in range(P)], [str(100_000 * (j + 1)) for j in range(P)]
CHROMOSOME, ALT, REF = ["1"] * 20 + ["X"] * 10, list("ACT" * 10), ["G"] * P
# For each suffix: the genotypes' suffix, whether the format has a header, and the columns.
FILES = {
    "fam": (
        "bed",
        False,
        {"FID": FID, "IID": IID, "PAT": NOTHING, "MAT": NOTHING, "SEX": SEX, "PHENO": ["-9"] * N},
    ),
    "bim": (
        "bed",
        False,
        {"CHR": CHROMOSOME, "SNP": SNP, "CM": ["0"] * P, "BP": POSITION, "A1": ALT, "A2": REF},
    ),
    "psam": ("pgen", True, {"#FID": FID, "IID": IID, "SEX": SEX}),
    "pvar": (
        "pgen",
        True,
        {"#CHROM": CHROMOSOME, "POS": POSITION, "ID": SNP, "REF": REF, "ALT": ALT},
    ),
    "sample": (
        "bgen",
        True,
        {"ID_1": ["0", *FID], "ID_2": ["0", *IID], "missing": ["0", *NOTHING], "sex": ["D", *SEX]},
    ),
}
ENCODINGS = ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be"]
TITLES = ["Cohort A", "# exported for the study", "a title that has six words", "Table 1"]


def rows_of(suffix, header=None):
    _, has_header, columns = FILES[suffix]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return [list(columns), *rows] if (has_header if header is None else header) else rows


def plain(suffix):
    return "".join("\t".join(row) + "\n" for row in rows_of(suffix)).encode()


@pytest.fixture
def folder(tmp_path):
    bed_reader.to_bed(tmp_path / "x.bed", COUNTS.astype(np.int8))
    with pgenlib.PgenWriter(bytes(tmp_path / "x.pgen"), N, P, nonref_flags=False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(COUNTS.T, np.int8))
    with BgenWriter(str(tmp_path / "x.bgen"), N, IID) as writer:
        for j, name in enumerate(SNP):
            place = CHROMOSOME[j], int(POSITION[j])
            writer.add_variant(name, name, *place, [REF[j], ALT[j]], np.eye(3)[COUNTS[:, j]])
    for suffix in FILES:
        (tmp_path / f"x.{suffix}").write_bytes(plain(suffix))
    return tmp_path


def reopened(folder, suffix, content):
    (folder / f"x.{suffix}").write_bytes(content)
    return open_genotypes(folder / f"x.{FILES[suffix][0]}")


def assert_clean(genotypes):
    assert list(genotypes.samples) == list(zip(FID, IID, strict=True))
    assert list(genotypes.variants.index) == SNP
    expected = zip(CHROMOSOME, map(int, POSITION), ALT, REF, strict=True)
    assert list(genotypes.variants.itertuples(index=False, name=None)) == list(expected)
    assert_array_equal(genotypes._males, np.array(SEX) == "1")
    assert_array_equal(genotypes[:, :], COUNTS)


def respelt(suffix, rng):
    """The same table, with a random choice of what editors, R and spreadsheets do to one."""

    def sometimes():
        return rng.random() < 0.3

    rows = rows_of(suffix, FILES[suffix][1] or sometimes())
    if sometimes():
        rows = [[f"{int(v) / 1e5:g}e+05" if v in POSITION[:9] else v for v in row] for row in rows]
    if sometimes():
        rows = [[v if v.isdigit() else f'"{v}"' for v in row] for row in rows]
    separator = rng.choice(["\t", " ", "   ", ",", ";"])
    lines = [separator.join(row) + " " * sometimes() for row in rows]
    if sometimes():
        lines.insert(0, rng.choice(TITLES))
    for _ in range(3 * sometimes()):
        lines.insert(rng.integers(len(lines) + 1), rng.choice(["", "  ", "# checked"]))
    end = str(rng.choice(["\n", "\r\n", "\r"]))
    return (end.join(lines) + end * rng.integers(3)).encode(rng.choice(ENCODINGS))


@pytest.mark.parametrize("suffix", FILES)
def test_every_spelling_gives_the_clean_answer(folder, suffix):
    for seed in range(60):
        assert_clean(reopened(folder, suffix, respelt(suffix, np.random.default_rng(seed))))


def damaged(suffix, rng):
    """Damage that leaves traces. A changed letter in an ID is simply another ID."""
    lines = plain(suffix).splitlines(True)
    if rng.random() < 0.1:
        return b"".join(lines[: rng.integers(len(lines))])
    at, fields = rng.integers(len(lines)), lines[-1].rstrip().split(b"\t")
    lines[at : at + 1] = [
        [],
        [lines[at]] * 2,
        [lines[at].rstrip()],
        [lines[at].replace(b"\t", b"\n", 1)],
        [lines[at].replace(b"\t", b"", 1)],
        [lines[at].replace(b"\t", b"\tNA\t", 1)],
        [b"see the notes\n", lines[at]],
        [b"\t".join([b"x"] * len(fields)) + b"\n", lines[at]],
        [b"\0" * len(lines[at])],
        [b"#" + lines[at]],
    ][rng.integers(10)]
    return b"".join(lines)


@pytest.mark.filterwarnings("ignore:.* as a sex")
@pytest.mark.parametrize("suffix", FILES)
def test_damage_never_gives_another_answer(folder, suffix):
    errors = []
    for seed in range(150):
        try:
            genotypes = reopened(folder, suffix, damaged(suffix, np.random.default_rng(seed)))
        except ValueError as error:
            errors.append(str(error))
        else:
            assert_clean(genotypes)
    assert len(errors) > 100
    assert all(f"x.{suffix}" in error for error in errors)


@pytest.mark.parametrize("suffix", FILES)
@pytest.mark.parametrize("numbers", [False, True])
def test_a_table_that_went_through_pandas(folder, suffix, numbers):
    table = pd.DataFrame(FILES[suffix][2])
    assert_clean(reopened(folder, suffix, table.to_csv(index=numbers).encode()))


def test_a_bad_line_is_named_and_removing_it_mends_the_file(folder):
    lines = plain("fam").splitlines(True)
    with pytest.raises(ValueError, match=r"x\.fam .* line 8 has 1 field.* remove that line"):
        reopened(folder, "fam", b"".join([*lines[:7], b"see the notes\n", *lines[7:]]))
    assert_clean(reopened(folder, "fam", b"".join(lines)))


@pytest.mark.parametrize("position", ["1.2E+06", "120.000", "1200000.5", "NA"])
def test_a_position_that_may_have_lost_digits_is_refused(folder, position):
    with pytest.raises(ValueError, match="line 12 has the position"):
        reopened(folder, "bim", plain("bim").replace(b"1200000", position.encode()))


@pytest.mark.parametrize("position", ["1.2e+06", "1,200,000", "1.200.000", "1200000.0"])
def test_other_spellings_of_a_position(folder, position):
    assert_clean(reopened(folder, "bim", plain("bim").replace(b"1200000", position.encode())))


def test_text_that_changes_its_encoding_is_refused(folder):
    with pytest.raises(ValueError, match=r"x\.fam .* begins as UTF-16"):
        reopened(folder, "fam", codecs.BOM_UTF16_LE + b"\x00\xd8" + plain("fam"))


def test_a_sample_file_must_be_in_the_order_of_the_genotypes(folder):
    header, types, *lines = plain("sample").splitlines(True)
    with pytest.raises(ValueError, match=r"another order .* remove this one"):
        reopened(folder, "sample", b"".join([header, types, *lines[::-1]]))
    (folder / "x.sample").unlink()
    assert list(open_genotypes(folder / "x.bgen").samples.get_level_values("IID")) == IID


@pytest.mark.parametrize("suffix", ["fam", "psam", "sample"])
def test_a_list_of_samples_under_another_name(folder, suffix):
    moved = (folder / f"x.{suffix}").rename(folder / f"people.{suffix}")
    if suffix != "sample":
        with pytest.raises(FileNotFoundError, match="pass sample="):
            open_genotypes(folder / f"x.{FILES[suffix][0]}")
    for form in ("bed", "pgen", "bgen"):
        assert_clean(open_genotypes(folder / f"x.{form}", sample=moved))


@pytest.mark.parametrize("content", [b"", b"from an earlier export"])
def test_a_stale_index_is_ignored(folder, content):
    (folder / "x.bgen.bgi").write_bytes(content)
    assert_clean(open_genotypes(folder / "x.bgen"))


def test_a_sex_that_cannot_be_read_is_reported(folder):
    with pytest.warns(DataWarning, match=r"'man' as a sex.* write 1 for males"):
        reopened(folder, "psam", plain("psam").replace(b"\t1\n", b"\tman\n"))
    for male in (b"1", b"1.00E+00", b"Male"):
        assert_clean(reopened(folder, "psam", plain("psam").replace(b"\t1\n", b"\t%b\n" % male)))
