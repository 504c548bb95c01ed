"""How often the bounds of `learn` fail, over seeded runs on small random models."""

import sys
from pathlib import Path

import click
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


@click.command()
@click.option("--runs", type=click.IntRange(1), default=200, show_default=True)
@click.option("--confidence", type=click.FloatRange(0, 1), default=0.9, show_default=True)
def main(runs: int, confidence: float) -> None:
    """It fails if the bounds do in more of the runs than the confidence allows."""
    from tests.learning.coverage_cases import run

    lower, earned, best, upper = np.array([run(seed, confidence) for seed in range(runs)]).T
    failed = (lower > earned + 1e-7, upper < best - 1e-7)
    for name, bound, wrong in zip(("lower", "upper"), (lower, upper), failed, strict=True):
        seeds = np.flatnonzero(wrong).tolist()
        print(f"{name}: finite in {np.isfinite(bound).sum()}, and wrong in {len(seeds)} {seeds}")
    sys.exit(int(np.any(failed, 0).sum() > (1 - confidence) * runs))


if __name__ == "__main__":
    main()
