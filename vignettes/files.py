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

from statsmodels_fast import Surv, fast_isis, fast_sis, open_genotypes, simulate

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
# ## A PLINK file
#
# Genotypes are rare and skewed, so rank them by `"logrank"`. The file is read block by block, and
# its individual IDs are lined up with the phenotypes' index.

# %%
genotypes = rng.binomial(2, rng.uniform(0.01, 0.5, 10_000), (1000, 10_000)).astype(np.int8)
genotypes[:, [10, 7000]] = rng.binomial(2, 0.3, (1000, 2))
truth = simulate.outcome(0.8 * genotypes[:, 10] - 0.8 * genotypes[:, 7000], rng=rng)
genotypes[rng.random(genotypes.shape) < 0.01] = -127  # missing
to_bed(folder / "cohort.bed", genotypes, properties={"sid": [f"rs{j}" for j in range(10_000)]})

bed = open_genotypes(folder / "cohort.bed")
phenotypes = truth.to_frame().set_axis(bed.samples).sample(frac=1, random_state=0)
outcome = Surv(phenotypes["time"], phenotypes["status"])
print(fast_sis(outcome, bed, statistic="logrank", fdr=0.05, impute="mean").summary())
print(list(fast_isis(outcome, bed, impute="mean").selected))

# %% [markdown]
# ## The same with Dask
#
# Each chunk reads its own variants, wherever it runs. Here that is Dask's threads; with a
# `distributed.Client` it is the cluster's workers, which must see the file.

# %%
sis = fast_sis(outcome, bed.to_dask(2500), statistic="logrank", fdr=0.05, impute="mean")
print(bed.variants.index[sis.selected_idx])
temporary.cleanup()
