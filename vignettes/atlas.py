# %% [markdown]
# # An atlas of proteins and diseases
#
# Which of 600 plasma proteins predict which of 40 diseases? Biobanks do not publish their rows, so
# this vignette simulates one of 20,000 people. That also lets us check the answer at the end.
#
# The proteins follow age and sex, and twelve biological processes. Each disease follows age, and
# one of those processes.

# %%
import tempfile

import numpy as np
import pandas as pd

from statsmodels_fast import fast_scan

rng = np.random.default_rng(0)
n = 20_000
people = pd.DataFrame({"age": rng.uniform(40, 70, n), "female": rng.random(n) < 0.5})
older, processes = (people[["age"]].to_numpy() - 55) / 9, rng.standard_normal((n, 12))

process_of_protein = pd.Series(rng.integers(12, size=600)).rename("P{}".format)
levels = rng.standard_normal((n, 600)) + older * rng.normal(0, 0.3, 600)
levels += processes[:, process_of_protein] * rng.normal(0, 0.5, 600)
proteins = pd.DataFrame(levels, columns=process_of_protein.index)

CHAPTERS = {"C": "Cancer", "E": "Metabolic", "I": "Circulatory", "J": "Respiratory", "N": "Renal"}
codes = [f"{letter}{number}" for letter in CHAPTERS for number in range(10, 18)]
process_of_disease = pd.Series(np.repeat([0, 2, 4, 6, 8], 8) + rng.integers(3, size=40), codes)
rates = np.exp(rng.uniform(-10, -5.5, 40) + 0.5 * older + 0.5 * processes[:, process_of_disease])
onset = pd.DataFrame(rng.exponential(1 / rates) - 5, columns=codes)  # in years from enrolment
follow_up = rng.uniform(10, 15, n)

# %% [markdown]
# ## The outcomes
#
# There is one frame of times and one of statuses, each with a column for every disease. A missing
# time leaves that person out for that disease alone. So we blank out those who were already ill
# at enrolment, and the men for a cancer that only women get.

# %%
times = onset.clip(upper=follow_up, axis=0).where(onset > 0)
times["C12"] = times["C12"].where(people["female"])
statuses = onset.le(follow_up, axis=0)

# %% [markdown]
# ## The scan
#
# With `out=`, the results go to a folder as they are computed. If the run is killed, the same call
# goes on from where it stopped. Diseases with under 20 events are skipped, with a warning.

# %%
folder = tempfile.TemporaryDirectory()
scan = fast_scan(times, proteins, status=statuses, adjust=people, out=folder.name)
print(scan.summary(top=8, per=1000))

# %% [markdown]
# Look at the outcomes before the hits. An inflation well above 1 means either that many proteins
# matter for that disease, or that a confounder is missing from the covariates.

# %%
scan.outcomes.head(8)

# %% [markdown]
# ## One disease, one protein, and the whole picture

# %%
hits = scan.hits(fdr=0.05, per=1000)
disease, protein = hits.loc[0, ["outcome", "feature"]]
figure = scan.plot_manhattan(disease)

# %%
figure = scan.plot_phewas(protein, categories={code: CHAPTERS[code[0]] for code in codes})

# %%
figure = scan.plot_heatmap(top=25)

# %% [markdown]
# The blocks in the heat map are the processes: their proteins go with the same diseases. A scan
# tests each protein by itself, so it cannot say which protein of a block matters. `fast_isis` asks
# that, for one disease at a time.
#
# ## Were the hits true?
#
# A hit is false if its protein and its disease follow different processes. About 5% should be.

# %%
same = process_of_protein[hits["feature"]].to_numpy() == process_of_disease[hits["outcome"]]
print(f"{len(hits):,} hits, of which {1 - same.mean():.1%} are false")
folder.cleanup()
