"""Which parameters the `varying` argument names."""

import re
from collections.abc import Iterator
from itertools import product

from pysem.errors import SpecificationError, listing, suggest
from pysem.graph.nodes import Cells, in_order
from pysem.graph.written import written_parameters
from pysem.spec.mixture import MixturePart
from pysem.spec.text import Statement, path_key
from pysem.structure import Structure

_KEYWORDS = "means", "thresholds", "variances", "covariances", "loadings", "regressions", "lags", "all"
_WRAPPED = re.compile(r"^(?:lag|d)\(([^,()]+).*\)$")
_PLUS = re.compile(r"\+(?![^(]*\))")


def _statements(structure: Structure) -> list[Statement]:
    """Those of every group's text."""
    texts = (scope.tree.text for scope in structure.scopes.values())
    return [path for text in texts if text is not None for path in text.statements]


def _kinds(structure: Structure) -> Iterator[tuple[str, str]]:
    """Each parameter whose meaning is plain, with its keyword."""
    for form in structure.forms:
        observed = form.matrix_roles.observed
        for name, matrix, i, j in written_parameters(form):
            if matrix.kind == "covariances":
                yield name, "variances" if i == j else "covariances"
            elif matrix.kind == "paths":
                yield name, "loadings" if i in observed and j not in observed else "regressions"
            else:
                yield name, "regressions" if matrix.kind == "effects" else matrix.kind
            if matrix.kind == "means" and any(
                observed[column] == i and own.title == "binomial" for column, own in form.distributions.items()
            ):
                yield name, "thresholds"
        yield from ((name, "means") for name in form.added_parameters())
        for column, node in form.values.items():
            leaves = (leaf for leaf in in_order([node]) if isinstance(leaf, Cells))
            names = {name for leaf in leaves for cells in form.groups.variants[leaf] for name in cells.names.values()}
            yield from ((name, "thresholds") for name in names if len(form.distributions[column].categories))


def of_keyword(structure: Structure, keyword: str) -> set[str]:
    """A model from text knows best what its paths are."""
    if keyword == "all":
        return set(structure.table.names)
    stated = {path.label: path.kind for path in _statements(structure) if path.label in structure.table.free}
    alike = {"drift": "lags", "correlations": "covariances"}
    found = {name for name, kind in stated.items() if alike.get(kind, kind) == keyword}
    return found | {
        name for name, kind in _kinds(structure) if kind == keyword and (name not in stated or kind == "thresholds")
    }


def covariates(structure: Structure) -> set[str]:
    """The columns that a text models, but that only predict."""
    paths = [path.key for path in _statements(structure) if path.key[1] == "~" and path.right != "1"]
    targets, sources = ({_WRAPPED.sub(r"\1", path[side]) for path in paths} for side in (0, 2))
    return (sources - targets) & {name for form in structure.forms for name in form.observed}


def of_covariates(structure: Structure) -> set[str]:
    """Their means, variances and covariances. While those are equal, the components are of the rest given them."""
    names = {*covariates(structure), "1"}
    return {path.label for path in _statements(structure) if {path.left, path.right} <= names}


def _of_paths(structure: Structure, text: str, what: str) -> set[str]:
    """As in "i + s ~ 1". A path stands for its parameter in every group."""
    left, operator, right = (*re.split(r"(=~|~~|<~|~|\|)", re.sub(r"\s", "", text), maxsplit=1), "", "")[:3]
    found: set[str] = set()
    for target, source in product(_PLUS.split(left), _PLUS.split(right.replace(",1)", ")"))) if operator else ():
        key = path_key(target, operator, source)
        paths = [p for p in _statements(structure) if tuple(side.replace(" ", "") for side in p.key) == key]
        if not (labels := {path.label for path in paths} & structure.table.free.keys()):
            if not paths:
                return set()
            raise SpecificationError(
                f"`varying` of {what} has {target} {operator} {source}, which the model fixes. Free it in the text, as "
                f"{target} {operator} NA*{source}, and fix another path if that is needed to identify it."
            )
        found |= labels
    return found


def _named(structure: Structure, text: str, what: str) -> set[str]:
    table = structure.table
    if found := _of_paths(structure, text, what) or {text} & table.free.keys():
        return found
    if text in table.fixed:
        raise SpecificationError(
            f"`varying` of {what} has {text!r}, which is fixed. Leave it free, and fix one version, as in "
            f"fix(**{{'{text}.{what[0].lower()}1': 0}})."
        )
    found = {name for name, entry in table.free.items() if any(place.matrix.name == text for place in entry.places)}
    if found := found or (of_keyword(structure, text) - of_covariates(structure) if text in _KEYWORDS else set()):
        return found
    hint = "" if text in _KEYWORDS else suggest(text.replace(" ", ""), [*table.free, *_KEYWORDS])
    raise SpecificationError(
        f"`varying` of {what} has {text!r}, but model {structure.tree.name!r} has no such free parameter.{hint} It "
        f"has: {listing(table.free)}."
    )


def check_predictors(structure: Structure, part: MixturePart, varying: set[str]) -> None:
    """A column that both predicts the components and depends on them would leave no density."""
    allowed = set() if varying & of_covariates(structure) else covariates(structure)
    modelled = {name for form in structure.forms for name in form.observed}
    if both := [name for name in part.predictors if name in modelled - allowed]:
        raise SpecificationError(
            f"Column {both[0]!r} predicts the {part.name}, so it cannot also be a column that the model explains, or "
            f"that differs among the {part.name}. Make it an input, as with inputs=[{both[0]!r}] in from_syntax."
        )


def varying_labels(structure: Structure, part: MixturePart) -> list[str]:
    """In the order of the table."""
    found = set().union(*(_named(structure, text, type(part).__name__) for text in part.varying))
    check_predictors(structure, part, found)
    return [name for name in structure.table.names if name in found]
