"""Functions that return ordinary models, which can be printed, updated and fixed like any other."""

from pysem.templates._ctsem import ctsem
from pysem.templates._growth import growth
from pysem.templates._hierarchical_var import hierarchical_var
from pysem.templates._multilevel import multilevel_var, riclpm
from pysem.templates._series import dynamic_factor, varma
from pysem.templates._spatiotemporal import spatiotemporal
from pysem.templates._structural import structural

__all__ = [
    "ctsem",
    "dynamic_factor",
    "growth",
    "hierarchical_var",
    "multilevel_var",
    "riclpm",
    "spatiotemporal",
    "structural",
    "varma",
]
