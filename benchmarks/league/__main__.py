"""Whole fits beside GPBoost, CatBoost and BoTorch: error, density, coverage and CPU seconds on one thread.

    python -m benchmarks.league [TABLE ...] --data FOLDER [--sets power soil] [--contenders gpyx gpboost] [--seed 1]

The folder holds the data sets as ``NAME.npz`` and ``frames/NAME.csv.gz``. A contender that is not installed is left
out: ``pip install gpboost catboost botorch`` brings all. The method and the figures are in docs/league.md.
"""

import argparse
import os
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from . import counts, labels, regression, scale

TABLES = {
    "large": regression.large,
    "frames": regression.frames,
    "few": regression.few,
    "labels": labels.run,
    "counts": counts.run,
    "scale": scale.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; the default is large")
    parser.add_argument("--data", type=Path, default=os.environ.get("GPYX_DATA", "data"))
    parser.add_argument("--sets", nargs="+", help="in place of the table's own")
    parser.add_argument("--contenders", nargs="+", choices=regression.CONTENDERS, help="in place of the table's own")
    parser.add_argument("--rows", nargs="+", type=int, help="the numbers of training rows, for few and scale")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table is called {', '.join(unknown)}")
    torch.set_num_threads(1)
    for name in options.tables or ["large"]:
        with threadpool_limits(1):
            TABLES[name](options)


if __name__ == "__main__":
    main()
