"""What the plain calls give on real networks: python -m tests.benchmarks.defaults"""

import warnings

import pandas as pd

import xkcde
from tests.studies import defaults

if __name__ == "__main__":
    warnings.simplefilter("ignore", xkcde.DataWarning)
    rows = {}
    for name in ("ireland", "korea", "colorado"):
        record = defaults.network(name)
        passed = {"100-year level passed": defaults.times_passed(record, n_splits=20)}
        rows[name] = passed | defaults.weather_errors(record, realizations=100)
    print(pd.DataFrame(rows).round(3))
