"""Definitions and constraints, from R's arithmetic to ours."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any

from pysem.errors import SpecificationError, suggest
from pysem.runtime.limits import EXPRESSION_DEPTH, EXPRESSION_LENGTH
from pysem.spec.expression import quoted
from pysem.spec.parts import Algebra, Constraint
from pysem.syntax.reading.tokens import Cursor, Token
from pysem.syntax.statements import Formula

# R's functions, where ours have another name or there is none. {0} is the first argument.
_FUNCTIONS = {
    "pnorm": "normal_cdf({0})", "qnorm": "normal_quantile({0})", "dnorm": "exp(-{0} ** 2 / 2) / sqrt(2 * pi)",
    "plogis": "logistic({0})", "qlogis": "-log(1 / {0} - 1)", "log10": "log({0}) / log(10)",
    "log2": "log({0}) / log(2)", "log1p": "log(1 + {0})", "expm1": "exp({0}) - 1", "tan": "sin({0}) / cos({0})",
    "atanh": "log(2 / (1 - {0}) - 1) / 2", "sinh": "(exp({0}) - exp(-{0})) / 2", "cosh": "(exp({0}) + exp(-{0})) / 2",
    "atan": "arctan({0})", "asin": "arcsin({0})", "acos": "pi / 2 - arcsin({0})", "sign": "{0} / abs({0})",
}  # fmt: skip
_OF_SEVERAL = ("c", "sum", "mean", "prod", "min", "max", "var", "sd")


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


def _of_several(token: Token, entries: list[str]) -> str:
    name, n, joined = token.value, len(entries), f"vstack({', '.join(entries)})"
    if name in ("min", "max"):
        return reduce(f"{name}imum({{}}, {{}})".format, entries)
    if name in ("var", "sd"):
        variance = f"sum(({joined} - sum({joined}) / {n}) ** 2) / {n - 1}"
        return variance if name == "var" else f"sqrt({variance})"
    return " * ".join(entries) if name == "prod" else f"sum({joined})" + (f" / {n}" if name == "mean" else "")


def _call(token: Token, arguments: list[list[str]]) -> list[str]:
    """Each argument is a vector, as c() makes one, and so is the result."""
    name, entries = token.value, [f"({entry})" for argument in arguments for entry in argument]
    if name in _OF_SEVERAL:
        if name == "mean" and len(arguments) > 1:
            raise token.error("R's mean() takes one vector. Write mean(c(a, b)).")
        return entries if name == "c" else [f"({_of_several(token, entries)})"]
    if name == "log" and len(entries) == len(arguments) == 2:
        return [f"(log({entries[0]}) / log({entries[1]}))"]
    if len(arguments) == 1:
        return [f"({_FUNCTIONS.get(name, name + '({0})').format(entry)})" for entry in entries]
    if name in _FUNCTIONS:
        raise token.error(f"Here {name}() takes one argument.")
    return [f"{name}({', '.join(entries)})"]


class _Translator(Cursor):
    """R's precedence is Python's, so only names and calls change."""

    def __init__(self, tokens: list[Token], operator: Token, names: Mapping[str, str]) -> None:
        super().__init__(tokens, operator)
        self._names = names

    def _piece(self, depth: int) -> list[str]:
        token, call = self.peek(), self.call
        self.skip(2 if call else 1)
        if call or token.is_sign("("):
            if depth > EXPRESSION_DEPTH // 4:
                raise token.error("This is nested too deeply.")
            arguments = [self.vector(depth + 1)]
            while call and self.take(","):
                self.skip(self.peek()[:2] == ("argument", "base"))
                arguments.append(self.vector(depth + 1))
            self.take(")", True)
            found = _call(token, arguments) if call else [f"({entry})" for entry in arguments[0]]
            if sum(map(len, found)) > EXPRESSION_LENGTH:
                raise token.error("This expression is too long.")
            return found
        if token.kind in ("sign", "number"):
            return ["**" if token.value == "^" else token.value]
        if token.value not in self._names and token.value != "pi":
            raise token.error(
                f"There is no label {token.value!r}.{suggest(token.value, self._names)} A path is labelled as in "
                "y ~ b*x."
            )
        return [self._names.get(token.value, "pi")]

    def vector(self, depth: int = 0) -> list[str]:
        start, pieces = self.peek(), []
        while self.peek().kind != "end" and not (depth and self.peek().is_sign(",", ")")):
            pieces.append(self._piece(depth))
        if len(sizes := set(map(len, pieces)) - {1}) > bool(depth):
            raise start.error("A definition or a constraint is one number. Put vectors of one length in sum() or so.")
        return [" ".join(piece[i % len(piece)] for piece in pieces) for i in range(max(sizes, default=1))]


def bound_of(formula: Formula, labels: Collection[str]) -> tuple[str, str, float] | None:
    """An inequality between one label and a number, as the label, "lower" or "upper", and the number."""
    for side, other, rising in ((formula.left, formula.right, ">"), (formula.right, formula.left, "<")):
        number = len(other) - (len(other) == 2 and other[0].value == "-") == 1 and other[-1].kind == "number"
        number = number and "(" not in other[-1].value
        if formula.operator.value[0] in "<>" and number and len(side) == 1 and side[0].value in labels:
            which = "lower" if formula.operator.value[0] == rising else "upper"
            return side[0].value, which, float("".join(token.value for token in other))
    return None


def parts_of(formulas: Sequence[Formula], labels: Collection[str], defined: dict[str, str]) -> list[Any]:
    names = {name: quoted(defined.get(name, name)) for name in (*labels, *defined)}
    return [_part(formula, names, labels, defined) for formula in formulas]


def _part(formula: Formula, names: Mapping[str, str], labels: Collection[str], defined: dict[str, str]) -> Any:
    (left,), (right,) = (_Translator(side, formula.operator, names).vector() for side in (formula.left, formula.right))
    operator = formula.operator.value
    try:
        if operator != ":=":
            return Constraint(f"{left} {operator[0]}= {right}")
        if formula.left[0].value in labels:
            raise SpecificationError(f"{left} is a label already. To tie it to others, write == in place of :=.")
        return Algebra(defined[formula.left[0].value], right)
    except SpecificationError as error:
        raise formula.operator.error(str(error)) from None
