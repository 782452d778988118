"""Draw the README's picture, beside this script."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from SurvSet.data import SurvLoader

from statsmodels_fast import fast_sis

data = SurvLoader().load_dataset("nki70")["df"]
data.columns = data.columns.str.replace("^(num|fac)_", "", regex=True)
genes = list(data.loc[:, "TSPYL5":])
panels = {
    "Each gene by itself": "genes",
    "Beside the clinical covariates": "Age + Diam + N + ER + Grade + genes",
}

figure, axes = plt.subplots(1, 2, figsize=(8.5, 2.9), sharey=True, layout="constrained")
for ax, (title, terms) in zip(axes, panels.items(), strict=True):
    sis = fast_sis(f"Surv(time, event) ~ {terms}", data, fwer=0.05, rng=0)
    table = sis.table.loc[genes]
    places, heights = np.arange(len(genes)), -np.log10(table["pvalue"])
    ax.scatter(places, heights, s=18, c=np.where(table["selected"], "C3", "0.55"))
    ax.annotate(
        f"PRC1, family-wise p = {table.loc['PRC1', 'corrected pvalue']:.1g}",
        (genes.index("PRC1"), heights["PRC1"]),
        xytext=(0, 7),
        textcoords="offset points",
        ha="right",
    )
    ax.set(title=title, xlabel="The 70 genes", xticks=[], ylim=(0, 6.2))
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel(r"$-\log_{10} p$")
axes[1].scatter([], [], s=18, c="C3", label="family-wise p below 0.05")
axes[1].legend(loc="upper left", handletextpad=0)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, metadata={"Software": None})
