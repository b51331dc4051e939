"""The state-space forms, each of which binds to the kind of term that its columns need."""

import numpy as np

from pysem.data.rows import Rows
from pysem.likelihood.field_term import FieldTerm
from pysem.likelihood.state_space import StateSpaceTerm
from pysem.likelihood.state_space_form import StateSpaceForm
from pysem.spec.parameters import ParameterTable


class DiscreteForm(StateSpaceForm):
    def bind(self, parameters: ParameterTable, rows: Rows, jumps: np.ndarray | None = None) -> StateSpaceTerm:
        return (FieldTerm if self.outcomes else StateSpaceTerm)(self, parameters, rows, jumps)


class ContinuousForm(DiscreteForm):
    timing = "continuous"
