"""Synthetic cohorts of biobank size."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
from scipy import optimize

from statsmodels_fast import Surv, open_genotypes

EVENTS = 0.11


def outcome(linear, rng, events=EVENTS):
    """Proportional hazards, and follow-up of 10 to 15 years in which this share has an event."""
    ends, ratios = rng.uniform(10, 15, len(linear)), np.exp(linear - linear.mean())
    rate = optimize.brentq(lambda r: 1 - np.exp(-r * ratios * ends).mean() - events, 0, 100)
    death = rng.exponential(1 / (rate * ratios))
    return Surv(np.minimum(death, ends), death <= ends)


def proteomics(n=50_000, p=3000, seed=0):
    """Twenty latent factors, and 60 features that matter, so that a third are significant."""
    rng = np.random.default_rng(seed)
    loadings = (0.2 * rng.standard_normal((20, p))).astype(np.float32)
    X = rng.standard_normal((n, p), np.float32)
    for top in range(0, n, 5000):
        X[top : top + 5000] += rng.standard_normal((min(5000, n - top), 20), np.float32) @ loadings
    return outcome(X[:, :60] @ (0.075 * rng.choice([-1, 1], 60)), rng), X


def write_genotypes(stem, n=100_000, p=8000, seed=0, effects=(), events=EVENTS, k=12):
    """A bed file with 1% missing, and frequencies log-uniform from 0.2% to 50%.

    The first variants have the log hazard ratios `effects`. Returns the outcome and k covariates.
    """
    rng, codes = np.random.default_rng(seed), np.array([0b11, 0b10, 0b00, 0b01], np.uint8)
    covariates = rng.standard_normal((n, k))
    covariates[:, 1] = covariates[:, 1] > 0
    linear = 0.6 * covariates[:, 0] + 0.3 * covariates[:, 1] + 0.05 * covariates[:, 2:].sum(axis=1)
    with open(f"{stem}.bed", "wb") as bed:
        bed.write(bytes([0x6C, 0x1B, 0x01]))
        for j, frequency in enumerate(np.exp(rng.uniform(np.log(0.002), np.log(0.5), p))):
            counts = np.zeros(n, np.uint8)
            for _ in range(2):  # This many draws with replacement hit that share of the rows.
                counts[rng.integers(n, size=rng.poisson(-n * np.log1p(-frequency)))] += 1
            if j < len(effects):
                linear += effects[j] * counts
            counts[rng.integers(n, size=n // 100)] = 3
            packed = codes.take(counts).view("<u4")
            bed.write((packed | packed >> 6 | packed >> 12 | packed >> 18).astype(np.uint8))
    ids = pd.Index([f"i{i}" for i in range(n)], name="IID")
    Path(f"{stem}.fam").write_text("".join(f"{i} {i} 0 0 0 0\n" for i in ids))
    Path(f"{stem}.bim").write_text("".join(f"1\trs{j}\t0\t{j + 1}\tA\tG\n" for j in range(p)))
    table = outcome(linear, rng, events).to_frame().astype({"status": int}).set_axis(ids)
    return table.join(pd.DataFrame(covariates, ids).add_prefix("c"))


def impute(stem):
    """Write those genotypes as BGEN dosages, of which a fifth are uncertain. It needs plink2."""
    genotypes, rng = open_genotypes(f"{stem}.bed"), np.random.default_rng(0)
    with pgenlib.PgenWriter(f"{stem}.pgen".encode(), *genotypes.shape, dosage_present=True) as pgen:
        for left in range(0, genotypes.shape[1], 100):
            for calls in np.asarray(genotypes[:, left : left + 100], np.float32).T:
                doubt = np.maximum(rng.random(len(calls), np.float32) - 0.8, 0)
                pgen.append_dosages(np.abs(np.nan_to_num(calls) - doubt))
    words = f"plink2 --bpfile {stem} --out {stem} --export bgen-1.2 bits=8 ref-first id-paste=iid"
    subprocess.run(words.split(), check=True, capture_output=True)
    Path(f"{stem}.sample").unlink()  # The file has the IDs itself.


def atlas(n=50_000, p=3000, m=300, k=10, seed=0):
    """Proteins that go with the covariates and with latent factors, and m diseases.

    Half of the proteins are log-normal. The diseases strike 0.3% to 15%, and each follows a few of
    the 40 factors. Each leaves out its prevalent cases, and every tenth leaves out one sex.
    """
    rng = np.random.default_rng(seed)
    covariates, factors = rng.standard_normal((n, k)), rng.standard_normal((n, 40), np.float32)
    covariates[:, 1] = covariates[:, 1] > 0
    X, modules = rng.standard_normal((n, p), np.float32), rng.integers(40, size=p)
    slopes = (0.15 * rng.standard_normal((k, p))).astype(np.float32)
    for rows in np.array_split(np.arange(n), 10):
        X[rows] += covariates[rows].astype(np.float32) @ slopes + 0.7 * factors[rows][:, modules]
    X[:, ::2] = np.exp(0.4 * X[:, ::2])
    outcomes = {}
    for j, events in enumerate(np.exp(rng.uniform(np.log(0.003), np.log(0.15), m))):
        linear = covariates @ np.r_[0.6, 0.3, 0.1 * rng.standard_normal(k - 2)]
        linear += factors[:, rng.choice(40, 2, replace=False)] @ rng.choice([-0.3, 0.3], 2)
        whole = outcome(linear, rng, events)
        lacks = (rng.random(n) < events / 2) | (covariates[:, 1] * (j % 10 == 9) > 0)
        outcomes[f"disease {j}"] = Surv(np.where(lacks, np.nan, whole.time), whole.status)
    return outcomes, X, covariates


def more_outcomes(table, m, seed=1):
    """The table of `write_genotypes`, with m outcomes in place of its one."""
    rng, covariates, columns = np.random.default_rng(seed), table.iloc[:, 2:], {}
    for j in range(m):
        slopes = np.r_[0.6, 0.3, 0.05 * rng.standard_normal(covariates.shape[1] - 2)]
        own = outcome(covariates.to_numpy() @ slopes, rng)
        columns |= {f"time{j}": own.time, f"status{j}": own.status.astype(int)}
    return pd.DataFrame(columns, table.index).join(covariates)
