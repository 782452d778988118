# %% [markdown]
# # From files to a screen
#
# This vignette writes small synthetic files in two common layouts, and takes each to a result.

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

from statsmodels_fast import fast_sis, open_genotypes, simulate

rng = np.random.default_rng(0)
temporary = tempfile.TemporaryDirectory()
folder = Path(temporary.name)

# %% [markdown]
# ## cBioPortal's layout
#
# The clinical file has comment lines, coded status and placeholders. The expression file has genes
# in rows, sample IDs with a suffix, gaps, and only some of the patients.

# %%
ids = pd.Index([f"DEMO-{i:04}" for i in range(400)], name="PATIENT_ID")
levels = pd.DataFrame(rng.normal(size=(400, 300)), ids, [f"G{j}|protein-{j}" for j in range(300)])
age = rng.integers(35, 85, 400)
truth = simulate.outcome(levels.iloc[:, 0] - levels.iloc[:, 1] + (age - 60) / 20, rng=rng)
patients = {
    "AGE": np.where(rng.random(400) < 0.02, "[Not Available]", age.astype(str)),
    "STAGE": rng.choice(["STAGE I", "STAGE II", "STAGE III"], 400),
    "OS_MONTHS": (36 * truth.time).round(2),
    "OS_STATUS": np.where(truth.status == 1, "1:DECEASED", "0:LIVING"),
}
comments = "#Patient Identifier\tAge\tStage\tSurvival (Months)\tSurvival Status\n"
(folder / "clinical.txt").write_text(comments + pd.DataFrame(patients, ids).to_csv(sep="\t"))
measured = levels.mask(rng.random(levels.shape) < 0.01).sample(360, random_state=0)
measured.T.add_suffix("-01").to_csv(folder / "rppa.txt", sep="\t")

# %% [markdown]
# A first try usually fails a few times. Each error says what to do next.

# %%
FORMULA = "Surv(OS_MONTHS, OS_STATUS) ~ AGE + STAGE + proteins"


def attempt(clinical, proteins, **options):
    try:
        return fast_sis(FORMULA, clinical, fdr=0.05, **options)
    except ValueError as error:
        print(error)


def read_clinical(**options):
    return pd.read_csv(folder / "clinical.txt", sep="\t", comment="#", index_col=0, **options)


clinical, proteins = read_clinical(), pd.read_csv(folder / "rppa.txt", sep="\t", index_col=0)
attempt(clinical, proteins)

# %%
proteins = proteins.T
attempt(clinical, proteins)

# %%
proteins.index = proteins.index.str.removesuffix("-01")
attempt(clinical, proteins)

# %%
shared = clinical.index.intersection(proteins.index)
attempt(clinical.loc[shared], proteins)

# %%
clinical = read_clinical(na_values=["[Not Available]"]).loc[shared]
attempt(clinical, proteins)

# %%
sis = attempt(clinical, proteins, impute="mean")
print(sis.refit().summary())

# %% [markdown]
# ## A genome scan from PLINK files
#
# 3,000 people have 8,800 variants on 22 chromosomes, and two of those matter. The phenotypes are in
# a file of their own, in another order.

# %%
frequencies = np.exp(rng.uniform(np.log(0.002), np.log(0.5), 8800))
frequencies[[1010, 7000]] = 0.3
counts = rng.binomial(2, frequencies, (3000, 8800)).astype(np.int8)
covariates = pd.DataFrame({"age": rng.uniform(40, 70, 3000), "pc1": rng.normal(size=3000)})
index = 0.5 * (counts[:, 1010] - counts[:, 7000]) + (covariates["age"].to_numpy() - 55) / 20
truth = simulate.outcome(index, rng=rng)
counts[rng.random(counts.shape) < rng.exponential(0.01, 8800)] = -127  # missing
described = {
    "iid": [f"P{i}" for i in range(3000)],
    "sid": [f"rs{j}" for j in range(8800)],
    "chromosome": np.repeat(np.arange(1, 23), 400).astype(str),
    "bp_position": np.tile(np.arange(1, 401) * 250_000, 22),
    "allele_1": ["A"] * 8800,
    "allele_2": ["G"] * 8800,
}
to_bed(folder / "cohort.bed", counts, described)
phenotypes = covariates.assign(IID=described["iid"], time=truth.time, status=truth.status)
phenotypes.sample(frac=1, random_state=0).to_csv(folder / "phenotypes.tsv", sep="\t", index=False)

# %% [markdown]
# The genotypes are read block by block, and lined up with the phenotypes by their IDs. They are
# rare and skewed, so rank them by `"logrank"`.

# %%
snps = open_genotypes(folder / "cohort.bed")
phenotypes = pd.read_csv(folder / "phenotypes.tsv", sep="\t", index_col="IID")
MODEL = "Surv(time, status) ~ age + pc1 + snps"
OPTIONS = {"statistic": "logrank", "impute": "mean", "min_count": 20, "max_missing": 0.05}
scan = fast_sis(MODEL, phenotypes, fdr=0.05, **OPTIONS)
print(scan.summary())
figures = scan.plot_manhattan(), scan.plot_qq()

# %% [markdown]
# The summary statistics go into a file in the GWAS Catalog's format.

# %%
statistics = scan.gwas_table()
statistics.to_csv(folder / "statistics.tsv.gz", sep="\t", index=False, na_rep="#NA")
statistics.loc[scan.selected]

# %% [markdown]
# ## The same with Dask
#
# Each chunk reads its own variants, wherever it runs. Here that is Dask's threads; with a
# `distributed.Client` it is the cluster's workers, which must see the file.

# %%
snps = snps.to_dask(2200)
print(list(fast_sis(MODEL, phenotypes, fdr=0.05, **OPTIONS).selected))
temporary.cleanup()
