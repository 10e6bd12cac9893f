"""Return levels beside their peers, on held-out years: python -m tests.benchmarks.extremes"""

import numpy as np
import pandas as pd

from tests import real
from tests.studies.extremes import (
    DAILY_MODELS,
    design_rainfall,
    from_annual_maxima,
    from_days,
    months_over_year,
    passed_by_two_year_levels,
)


def main():
    pd.set_option("display.precision", 3, "display.width", 120, "display.max_columns", None)
    for prefix in ("gauges_long", "gauges_trentino", "gauges_franconia"):
        exceeded, losses = design_rainfall(prefix, 100, peers=True)
        print(f"\n{prefix}: times exceeded over stated\n{exceeded}\nquantile loss\n{losses}")
    for network in ("ireland", "korea", "colorado"):
        passed = pd.DataFrame(passed_by_two_year_levels(network))
        print(f"\n{network}: years that pass the 2-year level of 1 to 60 days\n{passed.T}")
    fit = real.record("network_franconia").kcde.fit(tail="pareto")
    ratios = fit.kcde.return_level(100) / fit.kcde.return_level(100, basis="annual")
    print(
        f"\nThe 100-year hour, by all hours over by storms: {np.quantile(ratios, [0, 1]).round(2)}"
    )
    print("\nThe 100-year level from 41 synthetic maxima, by their shape")
    print(pd.DataFrame({shape: from_annual_maxima(shape, 0) for shape in (0, 0.1, 0.2)}).T)
    print("\nThe 100-year level from 10 and 30 years of synthetic days")
    ways = {"alone": {}, "neighbours": {"neighbours": 30}, "covariate": {"growth": 1.2}}
    found = {
        (name, way, n_years): from_days(model, 0, 400, n_years, **how)
        for name, model in DAILY_MODELS.items()
        for way, how in ways.items()
        for n_years in (10, 30)
    }
    print(pd.DataFrame(found).T.unstack())
    print("\nThe 100-year day by month, over that of one fit")
    ratios = {
        p: pd.Series(months_over_year(p)) for p in [*real.DAILY, "gauges_long", "gauges_trentino"]
    }
    print(pd.DataFrame({prefix: each.quantile([0, 0.5, 1]) for prefix, each in ratios.items()}).T)


if __name__ == "__main__":
    main()
