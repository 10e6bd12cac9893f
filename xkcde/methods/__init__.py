"""The public verbs, each in a file of its name. The package and the accessor export this list."""

from xkcde.fits.signatures import spell_out_help
from xkcde.methods.backtest import backtest
from xkcde.methods.bandwidth import bandwidth
from xkcde.methods.cdf import cdf
from xkcde.methods.change import change
from xkcde.methods.compare import compare
from xkcde.methods.describe import describe
from xkcde.methods.droughts import droughts
from xkcde.methods.ecdf import ecdf
from xkcde.methods.fit import fit
from xkcde.methods.fit_index import fit_index
from xkcde.methods.fit_spi import fit_spi
from xkcde.methods.from_normal_scores import from_normal_scores
from xkcde.methods.map_quantiles import map_quantiles
from xkcde.methods.normal_scores import normal_scores
from xkcde.methods.pdf import pdf
from xkcde.methods.quantile import quantile
from xkcde.methods.recovery import recovery
from xkcde.methods.return_level import return_level
from xkcde.methods.return_period import return_period
from xkcde.methods.sf import sf
from xkcde.methods.simulate import simulate
from xkcde.methods.spei import spei
from xkcde.methods.spi import spi
from xkcde.methods.standardize import standardize
from xkcde.methods.total_at import total_at
from xkcde.methods.totals import totals
from xkcde.methods.update import update
from xkcde.methods.wet import wet

__all__ = [
    "backtest",
    "bandwidth",
    "cdf",
    "change",
    "compare",
    "describe",
    "droughts",
    "ecdf",
    "fit",
    "fit_index",
    "fit_spi",
    "from_normal_scores",
    "map_quantiles",
    "normal_scores",
    "pdf",
    "quantile",
    "recovery",
    "return_level",
    "return_period",
    "sf",
    "simulate",
    "spei",
    "spi",
    "standardize",
    "total_at",
    "totals",
    "update",
    "wet",
]
spell_out_help({name: globals()[name] for name in __all__})
