"""Latent classes and regimes. They wrap the likelihood of any other model, which knows nothing of them."""

from pysem.mixture.classes.structure import ClassStructure
from pysem.mixture.regimes.structure import RegimeStructure
from pysem.mixture.search.finishing import MixtureSearch
from pysem.mixture.structure import MixtureStructure
from pysem.spec.mixture import Classes, Regimes
from pysem.structure import Structure

Structure.wrappers |= {Classes: ClassStructure, Regimes: RegimeStructure}
MixtureStructure.own_search = MixtureSearch
