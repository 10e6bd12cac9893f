"""Accuracy of the power transform: python -m tests.benchmarks.estimators"""

import pandas as pd

from examples.synthetic_study import MODELS, SIZES, draw, error_ratio, geometric_mean
from tests import real
from tests.studies.estimators import (
    ESTIMATORS,
    MIXED_EXPONENTIAL,
    TWO_PEAKED,
    mean_error,
    short_sample_errors,
)


def synthetic_errors(seed, samples=100):
    rows = {}
    families = {"paper's": MODELS, "two-peaked": TWO_PEAKED, "mixed exponential": MIXED_EXPONENTIAL}
    for family, models in families.items():
        drawn = draw(models, SIZES, samples, seed)
        for name, options in ESTIMATORS.items():
            ratios = error_ratio(drawn, models, **options)
            worst = ratios.median("sample").to_series()
            rows[family, name] = [float(geometric_mean(ratios)), worst.max(), worst.idxmax()]
    return pd.DataFrame(rows, ["geometric mean", "worst", "worst scenario"]).T


def main():
    pd.set_option("display.precision", 3, "display.width", 120, "display.max_columns", None)
    for seed in range(3):
        print(f"\nSynthetic samples, error over the staircase's, seed {seed}")
        print(synthetic_errors(seed))
    print("\n60 wet days of real records, error over the staircase's; error of the simulated mean")
    rows = {p: short_sample_errors(p, 0, peers=True) | {"mean": mean_error(p)} for p in real.DAILY}
    print(pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
