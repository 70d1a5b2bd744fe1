"""The size of `robust_ar` with one-way and two-way clusters: `python -m simulations.clustered_ar`.

It rewrites results/clustered_ar.md. Each drawn design has its own seed, so workers change nothing.
"""

from __future__ import annotations

import argparse
import zlib
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from ivboot._design.build import build_design
from ivboot._design.design import Needs
from ivboot._design.spectral.design import SpectralDesign
from ivboot._input.arrays import problem_from_arrays
from ivboot._methods.robust_ar import RobustAR
from ivboot._options import check_options
from ivboot._typing import Floats
from simulations.arguments import parse
from simulations.pages import FOLDER, write_table

PAGE = FOLDER / "clustered_ar.md"
ALPHA, DESIGNS, CONTROLS, OBSERVED = 0.05, 100, 3, 0.8


class Cell(NamedTuple):
    shared_by: str
    firms: int
    years: int
    instruments: int


CELLS = [
    *(Cell("firm", firms, 8, k) for firms in (15, 50, 200) for k in (1, 5)),
    *(Cell("both", *shape, k) for shape in ((50, 10), (30, 30), (100, 50)) for k in (1, 5)),
    Cell("neither", 50, 10, 1),
    Cell("neither", 50, 10, 5),
]


def rates(cell: Cell, seed: list[int], replications: int) -> Floats:
    """Rejections without clusters, by firm and two-way, and how often the last test is undefined."""
    random = np.random.default_rng(seed)
    firm, year = np.nonzero(random.random((cell.firms, cell.years)) < OBSERVED)
    groups = {"neither": [], "firm": [firm], "both": [firm, year]}[cell.shared_by]

    def draw(width: int) -> Floats:
        own = random.standard_normal((len(firm), width))
        shared = [random.standard_normal((codes.max() + 1, width))[codes] for codes in groups]
        return (own + sum(shared) / np.sqrt(len(shared))) / np.sqrt(2) if shared else own

    z, controls = draw(cell.instruments), draw(CONTROLS)
    errors = draw(replications) * np.sqrt((1 + z[:, :1] ** 2) / 2)
    x = z[:, :1] + draw(1)  # under the null the statistic does not depend on it
    pvalues = []
    for cluster in (None, firm, [firm, year]):
        design = build_design(problem_from_arrays(errors[:, 0], x, z, controls, cluster=cluster), Needs.BASIS)
        assert isinstance(design, SpectralDesign)
        pvalues.append(RobustAR(design, check_options(seed=0)).pvalues_of_zero(errors, x, 0))
    return np.array([*(np.mean(found <= ALPHA) for found in pvalues), np.isnan(pvalues[-1]).mean()])


def row(cell: Cell, replications: int, jobs: int) -> list[str]:
    key = zlib.crc32(repr(tuple(cell)).encode())
    found = np.array(
        Parallel(jobs)(delayed(rates)(cell, [key, i], replications // DESIGNS) for i in range(DESIGNS))
    )
    errors = found.std(axis=0, ddof=1) / np.sqrt(DESIGNS)
    return [*map(str, cell), *(f"{a:.3f} ({b:.3f})" for a, b in zip(found.mean(axis=0), errors, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    arguments = parse(parser, replications=2000, designs=DESIGNS)
    rows = [row(cell, arguments.replications, arguments.jobs) for cell in tqdm(CELLS, disable=None)]
    sizes = [f"size, {way}" for way in ("no clusters", "by firm", "two-way")]
    write_table(PAGE, "robust", ["shocks shared by", "firms", "years", "K", *sizes, "undefined"], rows)


if __name__ == "__main__":
    main()
