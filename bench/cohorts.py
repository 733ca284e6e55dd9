"""Simulated people, whose genotypes are mosaics of chromosome 22's real ones, and their files."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench import harness

# A simulated person copies one real person for this many base pairs on average, and then another.
SEGMENT = 500_000
# Variants made at a time.
SLAB = 500


class Founders(NamedTuple):
    calls: np.ndarray  # (variants, people) in int8
    variants: pd.DataFrame


def founders(count: int | None = None, seed: int = 0) -> Founders:
    """The real people, at so many random variants."""
    from jaxem import genetics

    people = genetics.read_plink(harness.shared_file("chr22/people.bed"))
    if count is not None:
        people = people.select(variants=np.random.default_rng(seed).permutation(people.shape[1]) < count)
    return Founders(np.ascontiguousarray(people.read().to_numpy().T, np.int8), people.variants)


def repeated(real: Founders, count: int) -> Founders:
    """So many variants: the same chromosome again and again, under new names."""
    copy, rows = np.divmod(np.arange(count), len(real.calls))
    variants = real.variants.iloc[rows].assign(chromosome=1 + copy, id=[f"v{j}" for j in range(count)])
    return Founders(real.calls[rows], variants.reset_index(drop=True))


def mosaics(real: Founders, n: int, seed: int) -> Iterator[np.ndarray]:
    """Slabs of the calls of n people, (variants, n)."""
    rng = np.random.default_rng(seed)
    gaps = np.diff(real.variants["position"].to_numpy(), prepend=np.inf)
    switches = rng.binomial(n, np.where(gaps < 0, 1, -np.expm1(-np.abs(gaps) / SEGMENT)))
    sources = np.zeros(n, int)
    for first in range(0, len(gaps), SLAB):
        slab = np.empty((len(gaps[first : first + SLAB]), n), np.int8)
        for j, row in enumerate(slab, first):
            sources[rng.choice(n, switches[j], replace=False)] = rng.integers(
                real.calls.shape[1], size=switches[j]
            )
            real.calls[j].take(sources, out=row)
        yield slab


def write_set(prefix: Path, real: Founders, n: int, seed: int) -> None:
    from bed_reader import create_bed

    variants = real.variants
    names = {"sid": "id", "chromosome": "chromosome", "bp_position": "position"}
    names |= {"allele_1": "effect_allele", "allele_2": "other_allele"}
    properties = {ours: variants[theirs].to_numpy() for ours, theirs in names.items()}
    with create_bed(f"{prefix}.bed", n, len(variants), properties) as bed:
        for slab in mosaics(real, n, seed):
            for row in slab:
                bed.write(row)


def effects(real: Founders, n_causal: int, pve: float, seed: int) -> np.ndarray:
    """Per allele. They are normal for standardised genotypes, and explain about `pve` of a variance of 1."""
    rng = np.random.default_rng(seed)
    causal = rng.choice(len(real.calls), n_causal, replace=False)
    coef = np.zeros(len(real.calls))
    sizes = rng.normal(size=n_causal)
    coef[causal] = sizes * np.sqrt(pve) / np.linalg.norm(sizes) / real.calls[causal].std(axis=1)
    return coef


def genetic_values(real: Founders, coef: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Those of `mosaics`' people, (n, traits), for effects of the shape (variants, traits)."""
    parts = np.split(coef.astype(np.float32), range(SLAB, len(coef), SLAB))
    return sum(
        slab.T.astype(np.float32) @ part for slab, part in zip(mosaics(real, n, seed), parts, strict=True)
    )


def studies(real: Founders, coef: np.ndarray, n: int, seed: int) -> list[pd.DataFrame]:
    """For each column of effects, the regression of a trait on each variant alone."""
    values = genetic_values(real, coef, n, seed)
    Y = values + np.sqrt(1 - values.var(axis=0)) * np.random.default_rng(seed + 1).normal(size=values.shape)
    Y = (Y - Y.mean(axis=0)).astype(np.float32)
    squares = []
    products = []
    for slab in mosaics(real, n, seed):
        centred = slab - slab.mean(axis=1, keepdims=True, dtype=np.float32)
        squares.append(np.einsum("ij,ij->i", centred, centred))
        products.append(centred @ Y)
    w = np.concatenate(squares).astype(float)[:, None]
    beta = np.vstack(products) / w
    se = np.sqrt((np.sum(Y.astype(float) ** 2, axis=0) - w * beta**2) / (n - 2) / w)
    return [real.variants.assign(beta=b, se=s, n=n) for b, s in zip(beta.T, se.T, strict=True)]
