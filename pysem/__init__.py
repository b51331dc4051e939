"""Structural equation and state-space models from named matrices, fitted by full-information maximum likelihood.

Examples
--------
The examples of every function and class use the objects that are made here, so run these lines first. `cfa` is a factor
model, and `fit` is its fit.

>>> import pysem as ps
>>> items = ps.datasets.load("demo_one_factor")
>>> cfa = ps.Model.from_syntax("f =~ x1 + a*x2 + b*x3 + x4 + x5", items, name="cfa")
>>> fit = cfa.fit()

`var` is a vector autoregression for the daily diaries of 30 people, each of whom has means of their own.

>>> diary = ps.datasets.load("diary")
>>> days = ps.Data(diary, subject="id", time="day", step="1D")
>>> text = "cheerful ~ phi*lag(cheerful) + beta*lag(stress); stress ~ lag(stress)"
>>> var = ps.Model.from_syntax(text, days, random="means", name="var")
>>> var_fit = var.fit()

`ar` is an autoregression of stress alone, and `posterior` is a short sample from its posterior.

>>> ar = ps.Model.from_syntax("stress ~ phi*lag(stress) + mu*1", days, random=["mu"], name="ar")
>>> posterior = ar.sample("gibbs", chains=2, warmup=200, seed=1, n_jobs=1, progress=False)

`nile` is one long series: a level that drifts, measured with error. Its posterior is approximated without sampling.

>>> nile = ps.templates.structural(ps.Data(ps.datasets.load("nile"), time="year"), "flow", name="nile")
>>> nile_posterior = nile.inla()

`profiles` is a fit with two latent classes of rows, and `moods` is one with two regimes of stress.

>>> profiles = ps.Model.from_syntax("x1 ~ 1; x2 ~ 1", items).update(ps.Classes(2, "means")).fit()
>>> moods = ps.Model.from_syntax("stress ~ 1", days).update(ps.Regimes(2, "means")).fit()
"""

from pysem import datasets, plot, templates
from pysem.data.source import Data
from pysem.enumeration import compare_classes
from pysem.errors import DataError, EstimationError, PysemError, PysemWarning, SpecificationError
from pysem.invariance import measurement_invariance
from pysem.loading import load
from pysem.model import Model
from pysem.posterior import Posterior
from pysem.publish.page import write_report
from pysem.publish.tables import export_table
from pysem.results import Fit, compare
from pysem.spec.expectations import LISREL, RAM, ContinuousStateSpace, Normal, StateSpace
from pysem.spec.families import Family
from pysem.spec.hierarchy import Prior, RandomEffects
from pysem.spec.matrix import Matrix
from pysem.spec.mixture import Classes, Regimes
from pysem.spec.parts import Algebra, Constraint, Parameter
from pysem.studies.running import study
from pysem.syntax.paths import Path

__version__ = "0.1.0"

__all__ = [
    "LISREL",
    "RAM",
    "Algebra",
    "Classes",
    "Constraint",
    "ContinuousStateSpace",
    "Data",
    "DataError",
    "EstimationError",
    "Family",
    "Fit",
    "Matrix",
    "Model",
    "Normal",
    "Parameter",
    "Path",
    "Posterior",
    "Prior",
    "PysemError",
    "PysemWarning",
    "RandomEffects",
    "Regimes",
    "SpecificationError",
    "StateSpace",
    "compare",
    "compare_classes",
    "datasets",
    "export_table",
    "load",
    "measurement_invariance",
    "plot",
    "study",
    "templates",
    "write_report",
]
