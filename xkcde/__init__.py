"""Kernel estimates of precipitation distributions, for xarray.

Importing this package adds the `.kcde` accessor. The names in `__all__` are public; the modules
that hold them are not.
"""

from xkcde import accessor as _accessor  # noqa: F401
from xkcde import methods as _methods
from xkcde import plot, synthetic
from xkcde.core.data_warning import DataWarning
from xkcde.fits.signatures import with_short_types as _with_short_types
from xkcde.methods import *  # noqa: F403
from xkcde.records.attributes import VERSION as _VERSION
from xkcde.tables.read_gauges import read_gauges

_with_short_types(read_gauges)
__version__ = _VERSION
__all__ = ["DataWarning", "plot", "read_gauges", "synthetic"]
__all__ += _methods.__all__
