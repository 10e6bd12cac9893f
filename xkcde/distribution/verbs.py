"""Probabilities, densities, quantiles and normal scores."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import xarray as xr

from xkcde.distribution.evaluate import OWN_RECORD, Question, evaluate
from xkcde.distribution.formulas import cdf_at, ecdf_at, pdf_at, quantiles_at, sf_at, sf_past_record
from xkcde.distribution.points import AMOUNTS, LEVELS, SCORES, At, GivenPoints
from xkcde.distribution.routes import Source
from xkcde.distribution.scores import amounts_at_scores, scores_at
from xkcde.estimator.cells import AMOUNT, PER_AMOUNT
from xkcde.estimator.estimate import Request
from xkcde.fits.options import AUTO, FitOptions, SampleOptions, StationaryOptions, takes_fit_options
from xkcde.records.periods import BY_DAY

_CDF = Question(AMOUNTS, cdf_at, "cdf", "Cumulative probability, {periods}", "1")
_SF = Question(AMOUNTS, sf_at, "sf", "Probability of exceedance, {periods}", "1")
_PDF = Question(AMOUNTS, pdf_at, "pdf", "Probability density, {periods}", PER_AMOUNT)
_QUANTILE = Question(
    LEVELS, quantiles_at, "precipitation", "Precipitation quantile, {periods}", AMOUNT
)
_ECDF = Question(
    AMOUNTS, ecdf_at, "ecdf", "Empirical cumulative probability, {periods}", "1", climates=()
)
_NORMAL_SCORES = Question(
    AMOUNTS, scores_at, "normal_score", "Normal score, {periods}", "1", climates=()
)
_FROM_NORMAL_SCORES = Question(
    SCORES, amounts_at_scores, "precipitation", "Precipitation", AMOUNT, climates=()
)


@takes_fit_options()
def cdf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the probability that a wet period has at most `amount`.

    F(z) = mean of K̃((z − zᵢ) / h) over the wet values zᵢ, where K̃ is the integral of the kernel and
    h the bandwidth. It is 0 below the threshold, where any mass that the kernels put lower down
    sits.

    Parameters
    ----------
    amount
        A number in the fit's units, text such as ``"20 mm/day"``, a pint Quantity, a list of these
        (which makes a dimension ``amount``), or a DataArray. A DataArray is broadcast by name and
        converted to the fit's units. If it has dates, each takes the fit of its own group, and
        those outside the season get NaN.
    include_dry
        Describe all periods, with the dry ones at amount 0, and not wet periods alone.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    confidence
        A probability, such as 0.9. Adds a dimension ``bound`` (``lower``, ``estimate``,
        ``upper``). The interval allows for spells by comparing whole years, so a fit must have kept
        its record: see ``keep_record`` in `fit`.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

    Returns
    -------
    xarray.DataArray
        Probabilities, along the dimensions of `amount`, any group and the cells.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.cdf([1, 10]).round(2).values
    array([0.66, 0.96])
    """
    return evaluate(_CDF, source, amount, options, Request(include_dry, confidence), at)


@takes_fit_options(tail=AUTO)
def sf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the probability that a wet period exceeds `amount`.

    Up to a cell's largest value this is 1 − `cdf`. Past it the kernels say nothing, so there it is
    the chance that a Pareto tail gives, capped so that it never rises. That needs ten wet values.

    Parameters
    ----------
    amount
        A number in the fit's units, text such as ``"20 mm/day"``, a pint Quantity, a list of these
        (which makes a dimension ``amount``), or a DataArray. A DataArray is broadcast by name and
        converted to the fit's units. If it has dates, each takes the fit of its own group, and
        those outside the season get NaN.
    include_dry
        Describe all periods, with the dry ones at amount 0, and not wet periods alone.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    confidence
        A probability, such as 0.9. Adds a dimension ``bound`` (``lower``, ``estimate``, ``upper``).
        The interval allows for spells by comparing whole years, so a fit must have kept its record:
        see ``keep_record`` in `fit`.
    tail
        ``"auto"`` is as above. ``"pareto"`` takes the tail for all of the largest values, and None
        takes the kernels alone.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, smooth_groups,
        covariate and compact.

    Returns
    -------
    xarray.DataArray
        Probabilities, laid out as those of `cdf`.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.sf("20 mm", include_dry=True, confidence=0.9).round(4).values
    array([0.0041, 0.0051, 0.0063])
    """
    question = replace(_SF, answer=sf_at if "tail" in options else sf_past_record)
    return evaluate(question, source, amount, options, Request(include_dry, confidence), at)


@takes_fit_options(transform="power")
def pdf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the density f(z) = mean of K((z − zᵢ) / h) / h at `amount`.

    It leaves out the masses at the threshold and at 0, and is NaN where h is 0. For a record, the
    kernels lie on the scale of a power transform, without which daily rain gives a row of spikes.

    Parameters
    ----------
    amount
        A number in the fit's units, text such as ``"20 mm/day"``, a pint Quantity, a list of these
        (which makes a dimension ``amount``), or a DataArray. A DataArray is broadcast by name and
        converted to the fit's units. If it has dates, each takes the fit of its own group, and
        those outside the season get NaN.
    include_dry
        Describe all periods, with the dry ones at amount 0, and not wet periods alone.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

    Returns
    -------
    xarray.DataArray
        Densities, in the reciprocal of the fit's units, laid out as the result of `cdf`.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.pdf([1, 10]).round(3).values
    array([0.174, 0.006])
    """
    return evaluate(_PDF, source, amount, options, Request(include_dry), at)


@takes_fit_options()
def quantile(
    source: Source,
    q: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the smallest amount whose `cdf` reaches `q`.

    This is F⁻¹(q) = min {z: F(z) ≥ q}. With `include_dry` and a wet fraction w, it is 0 up to
    q = 1 − w.

    Parameters
    ----------
    q
        Probabilities from 0 to 1: a number, a list (which makes a dimension ``quantile``), or a
        DataArray, which is broadcast as in `cdf`.
    include_dry
        Describe all periods, with the dry ones at amount 0, and not wet periods alone.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    confidence
        A probability, such as 0.9. Adds a dimension ``bound`` (``lower``, ``estimate``, ``upper``).
        The interval allows for spells by comparing whole years, so a fit must have kept its record:
        see ``keep_record`` in `fit`.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, along the dimensions of `q`, any group and the cells.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.quantile([0.5, 0.99]).round(1).values
    array([ 0.4, 20. ])
    """
    return evaluate(_QUANTILE, source, q, options, Request(include_dry, confidence), at)


@takes_fit_options()
def ecdf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    **options: Unpack[SampleOptions],
) -> xr.DataArray:
    """Return the empirical CDF: the fraction of wet periods that had at most `amount`.

    Parameters
    ----------
    amount
        A number in the fit's units, text such as ``"20 mm/day"``, a pint Quantity, a list of these
        (which makes a dimension ``amount``), or a DataArray. A DataArray is broadcast by name and
        converted to the fit's units. If it has dates, each takes the fit of its own group, and
        those outside the season get NaN.
    include_dry
        Describe all periods, with the dry ones at amount 0, and not wet periods alone.
    **options
        Those of `fit`: dim, threshold, season and group.

    Returns
    -------
    xarray.DataArray
        Fractions, laid out as the result of `cdf`.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.ecdf([1, 10]).round(2).values
    array([0.66, 0.96])
    """
    has_others = isinstance(source, xr.Dataset) and {"n_centres", "covariate_mean"} & source.keys()
    if has_others or options.get("group") == BY_DAY:
        raise ValueError(
            "A staircase needs each group's own values, and this fit holds borrowed or "
            "rescaled ones. Call .kcde.ecdf(amount) on the record, with group='month' or none."
        )
    # Giving any bandwidth spares the search for one, which the empirical CDF would not use.
    unused = {"bandwidth": xr.DataArray(1)} if isinstance(source, xr.DataArray) else {}
    return evaluate(_ECDF, source, amount, {**options, **unused}, Request(include_dry))


@takes_fit_options()
def normal_scores(
    source: Source,
    amount: GivenPoints | None = None,
    *,
    include_dry: bool = False,
    **options: Unpack[StationaryOptions],
) -> xr.DataArray:
    """Return Φ⁻¹(F(amount)), the Gaussian anamorphosis of the record or of other amounts.

    Beyond the fitted record's range, scores go on rising with the cube root of the amount, so
    they stay finite and in order. `from_normal_scores` is the inverse.

    Parameters
    ----------
    amount
        A number in the fit's units, text such as ``"20 mm/day"``, a pint Quantity, a list of these
        (which makes a dimension ``amount``), or a DataArray. A DataArray is broadcast by name and
        converted to the fit's units. If it has dates, each takes the fit of its own group, and
        those outside the season get NaN. By default, the record itself; a fit needs it.
    include_dry
        Score all periods, the dry ones at the centre of their probability. Otherwise those are
        NaN.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups and compact.

    Returns
    -------
    xarray.DataArray
        Scores, laid out as the record or as `amount`.

    References
    ----------
    Stagge and others, "Candidate distributions for climatological drought indices (SPI and SPEI)",
    International Journal of Climatology 35, 2015.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.normal_scores().std().round(1).item()
    1.0
    """
    amounts = OWN_RECORD if amount is None else amount
    return evaluate(_NORMAL_SCORES, source, amounts, options, Request(include_dry))


@takes_fit_options()
def from_normal_scores(
    source: Source,
    score: GivenPoints,
    *,
    include_dry: bool = False,
    **options: Unpack[StationaryOptions],
) -> xr.DataArray:
    """Return the amounts that have these normal scores: the inverse of `normal_scores`.

    Parameters
    ----------
    score
        A number, a list (which makes a dimension ``score``), or a DataArray, which is broadcast
        as in `cdf`.
    include_dry
        Whether the scores are among all periods. Those within the dry probability then give 0.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups and compact.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, along the dimensions of `score`, any group and the cells.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.from_normal_scores([0, 2]).round(1).values
    array([ 0.4, 13.6])
    """
    return evaluate(_FROM_NORMAL_SCORES, source, score, options, Request(include_dry))
