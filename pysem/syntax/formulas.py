"""Definitions and constraints, from R's arithmetic to ours."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pysem.errors import SpecificationError, suggest
from pysem.spec.expression import quoted
from pysem.spec.parts import Algebra, Constraint
from pysem.syntax.statements import Formula, Token

_FUNCTIONS = {"pnorm": "normal_cdf", "plogis": "logistic"}


def defined_names(formulas: Sequence[Formula]) -> dict[str, str]:
    """Each as it is written, and as its algebra is named."""
    found, taken = dict[str, str](), {"data"}
    for left, operator, _ in (formula for formula in formulas if formula.operator.value == ":="):
        name = left[0].value.replace(".", "_") if len(left) == 1 and left[0].kind == "name" else ""
        if not name.isidentifier() or name in taken:
            raise operator.error("The left of := is a new name, as in indirect := a*b.")
        found[left[0].value] = name
        taken.add(name)
    return found


def _text(tokens: list[Token], labels: Collection[str], defined: dict[str, str]) -> Iterator[str]:
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.kind in ("sign", "number"):
            yield "**" if token.value == "^" else token.value
        elif following and following.value == "(":
            yield _FUNCTIONS.get(token.value, token.value)
        elif token.value in labels or token.value in defined or token.value == "pi":
            yield quoted(defined.get(token.value, token.value))
        else:
            raise token.error(
                f"There is no label {token.value!r}.{suggest(token.value, [*labels, *defined])} A path is labelled "
                "as in y ~ b*x."
            )


def bound_of(formula: Formula, labels: Collection[str]) -> tuple[str, str, float] | None:
    """An inequality between one label and a number, as the label, "lower" or "upper", and the number."""
    for side, other, rising in ((formula.left, formula.right, ">"), (formula.right, formula.left, "<")):
        number = len(other) - (len(other) == 2 and other[0].value == "-") == 1 and other[-1].kind == "number"
        if formula.operator.value[0] in "<>" and number and len(side) == 1 and side[0].value in labels:
            which = "lower" if formula.operator.value[0] == rising else "upper"
            return side[0].value, which, float("".join(token.value for token in other))
    return None


def part_of(formula: Formula, labels: Collection[str], defined: dict[str, str]) -> Any:
    left, right = (" ".join(_text(side, labels, defined)) for side in (formula.left, formula.right))
    operator = formula.operator.value
    try:
        if operator != ":=":
            return Constraint(f"{left} {operator[0]}= {right}")
        if formula.left[0].value in labels:
            raise SpecificationError(f"{left} is a label already. To tie it to others, write == in place of :=.")
        return Algebra(defined[formula.left[0].value], right)
    except SpecificationError as error:
        raise formula.operator.error(str(error)) from None
