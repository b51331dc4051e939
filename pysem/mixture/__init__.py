"""Latent classes and regimes. They wrap the likelihood of any other model, which knows nothing of them."""

from pysem.mixture.classes.structure import ClassStructure
from pysem.mixture.regimes.structure import RegimeStructure
from pysem.mixture.sampling import MixtureJoint, sample_mixture
from pysem.mixture.search.finishing import MixtureSearch
from pysem.mixture.search.fitting import fit_mixture, least_minus2ll, matched
from pysem.mixture.structure import MixtureStructure
from pysem.spec.mixture import Classes, Regimes
from pysem.structure import Specialist, Structure

Structure.wrappers |= {Classes: ClassStructure, Regimes: RegimeStructure}
MixtureStructure.specialist = Specialist(
    MixtureSearch, fit_mixture, least_minus2ll, matched, MixtureJoint, sample_mixture
)
