"""Reading back what save() wrote."""

from dataclasses import replace
from typing import Any

from pysem.bayes.draws import Draws
from pysem.errors import DataError
from pysem.model import Model
from pysem.posterior import Posterior
from pysem.results import Fit
from pysem.runtime.writing import as_path
from pysem.storage.saving import fingerprint, read, with_data
from pysem.studies.journal import is_journal
from pysem.studies.running import load_study


def load(path: Any, *, data: Any = None) -> Any:
    """Read a model, a fit, a posterior or a study from a file that pysem wrote.

    Parameters
    ----------
    path : str or path
        The file, from a `save` method or from `study`.
    data : Data, DataFrame, path or mapping, optional
        The data, for a model or a result that was saved without them. With groups it is a mapping from their names. A
        result accepts only the data that it came from.

    Returns
    -------
    Model, Fit, Posterior or Study
        Whichever the file holds.

    Examples
    --------
    >>> fit.save("fit.pysem")
    >>> round(ps.load("fit.pysem").minus2ll, 1)
    934.1
    """
    if is_journal(as_path(path)):
        return load_study(as_path(path))
    tree, result, mark = read(path)
    model = Model._of(tree if data is None else with_data(tree, data), mark)
    if result is None:
        return model
    if data is not None and fingerprint(model._likelihood) != mark:
        raise DataError(
            f"The result in {str(path)!r} came from other data. Pass the same rows in the same order, and in a Data "
            "the same options."
        )
    if isinstance(result, Draws):
        return Posterior(model, result)
    return Fit(model, result if data is None else replace(result, counts=None))
