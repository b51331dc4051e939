"""Model text as statements. Every error shows its line, and the place in it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pysem.errors import SpecificationError, warn
from pysem.runtime.limits import STATES, TEXT_LENGTH

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|[#!][^\n]*)|(?P<end>[\n;])
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>\.?[^\W\d][\w.]*)|`(?P<quoted>[^`\n]+)`|"(?P<text>[^"\n]+)"|'(?P<other>[^'\n]+)'
    |(?P<sign>=[ ]*~|~\*~|~[ ]*~|:=|==|<=|>=|<~|\*\*|[-~<>+*/^(),?:|])""",
    re.VERBOSE,
)
RELATIONS = ("==", "<", ">", "<=", ">=")
_OPERATORS = ("=~", "~~", "~", ":=", *RELATIONS)
_REFUSED = {
    "<~": "Composites (<~) are not supported. Write the regression of a latent variable with ~",
    "|": "Thresholds come with a family: pass families={'y': 'ordinal'}",
    "~*~": "Scaling factors (~*~) are not supported",
}
_TIMED = ("lag", "noise", "impulse", "d")


class Token(NamedTuple):
    kind: str
    value: str
    line: str
    number: int
    column: int

    def error(self, reason: str) -> SpecificationError:
        start = max(self.column - 70, 0)
        shown = self.line[start : self.column + 50].replace("\t", " ")
        return SpecificationError(
            f"{reason}\nLine {self.number}, column {self.column + 1}:\n  {shown}\n  {' ' * (self.column - start)}^"
        )


class Variable(NamedTuple):
    """`kind` is "", "1" for the constant, or one of lag, noise, impulse and d."""

    name: str
    kind: str = ""
    lag: int = 0
    moderator: str = ""  # a column that multiplies a lag

    def __str__(self) -> str:
        steps = f",{self.lag}" if self.lag > 1 else ""
        text = self.name if self.kind in ("", "1") else f"{self.kind}({self.name}{steps})"
        return f"{self.moderator}:{text}" if self.moderator else text


ONE = Variable("1", "1")


@dataclass
class PathStatement:
    """`modifiers` hold a list for each of "value", "label", "start", "lower" and "upper", by group or for all.

    "factor" repeats a "value" that was written in one term with the label, where it multiplies a definition variable.
    "equal" repeats a "label" that was written as equal(), and so must be that of another path. "random" repeats
    one that was written as rv().
    """

    left: Variable
    operator: str
    right: Variable
    token: Token | None = None
    modifiers: dict[str, list[Any]] = field(default_factory=dict)
    level: str = ""  # as its block names it

    @property
    def name(self) -> str:
        return f"{self.left}{self.operator}{self.right}"

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for two ways of writing one cell."""
        if self.operator == "=~":
            return self.right, "~", self.left
        return (self.left, "~", self.right) if self.operator == "~" else (*sorted([self.left, self.right]), "~~")

    def error(self, reason: str) -> SpecificationError:
        return self.token.error(reason) if self.token else SpecificationError(reason)

    def warn(self, reason: str) -> None:
        warn(str(self.error(reason)))


class Formula(NamedTuple):
    """A definition or a constraint."""

    left: list[Token]
    operator: Token
    right: list[Token]


def _tokens(text: str) -> Iterator[Token]:
    for number, line in enumerate(text.lstrip("\ufeff").splitlines(), 1):
        column = 0
        while column < len(line):
            if not (found := _TOKEN.match(line, column)):
                hint = " Put a name with such signs in backticks, as in `a b`." if line[column] not in "=\"'`" else ""
                raise Token("", "", line, number, column).error(f"Cannot read {line[column]!r} here.{hint}")
            kind = str(found.lastgroup)
            if kind != "space":
                value = found[kind].replace(" ", "") if kind == "sign" else found[kind]
                yield Token("text" if kind == "other" else kind, value, line, number, column)
            column = found.end()
        yield Token("end", "\n", line, number, column)


def _is(token: Token, *signs: str) -> bool:
    return token.kind == "sign" and token.value in signs


def _has_operator(tokens: list[Token]) -> bool:
    return any(_is(token, *_OPERATORS) for token in tokens)


def _is_heading(tokens: list[Token]) -> bool:
    """Whether they begin as `level: 1` does."""
    if not (len(tokens) > 1 and tokens[0].kind == "name" and _is(tokens[1], ":")):
        return False
    if tokens[0].value in ("group", "block", "class"):
        raise tokens[1].error(f"{tokens[0].value}: blocks are not supported. Pass `group`, and write c(a, b)*x.")
    if tokens[0].value == "level" and (len(tokens) < 3 or tokens[2].kind == "sign"):
        raise tokens[1].error("Name the level here, as in `level: within` or `level: between`.")
    return tokens[0].value == "level"


def _statements(text: str) -> list[list[Token]]:
    """A line with no operator carries on the one before."""
    found, line, whole = list[list[Token]](), list[Token](), False  # whether the last statement has its operator
    for token in _tokens(text):
        if token.kind == "sign" and token.value in _REFUSED:
            raise token.error(f"{_REFUSED[token.value]}.")
        if token.kind != "end":
            line.append(token)
        elif line:
            if _is_heading(line):
                found.append(line[:3])
                line = line[3:]
            if not line:
                continue
            if found and not _is_heading(found[-1]) and not (whole and _has_operator(line)):
                found[-1] += line
                whole = whole or _has_operator(line)
            else:
                found.append(line)
                whole = _has_operator(line)
            line = []
    return found


def _joined_entry(kind: str, old: Any, new: Any, token: Token) -> Any:
    """Numbers multiply. Any other modifier may only repeat itself."""
    if old is None or new is None:
        return new if old is None else old
    if kind == "value":
        if math.isnan(old) != math.isnan(new):
            raise token.error("NA frees a path and a number fixes it. Keep one; for a starting value write start().")
        if abs(old * new) >= 1e300:
            raise token.error("This product is not a finite number.")
        return old * new
    if old == new:
        return old
    if kind == "label":
        raise token.error(
            f"A path takes one label or definition variable, but this has {old} and {new}. For a product of "
            "parameters, give the path a label of its own and add a constraint, as in c == a*b. Put a product of "
            "columns in the data."
        )
    raise token.error(f"{kind}() is given twice, as {old:g} and {new:g}. Keep one.")


def _add_modifier(modifiers: dict[str, list[Any]], kind: str, values: list[Any], token: Token) -> None:
    earlier = modifiers.get(kind, [None])
    size = max(len(earlier), len(values))
    if {len(earlier), len(values)} - {1, size}:
        raise token.error(f"This c() has {len(values)} entries, but the one before it has {len(earlier)}.")
    modifiers[kind] = [
        _joined_entry(kind, earlier[group % len(earlier)], values[group % len(values)], token) for group in range(size)
    ]


class _Reader:
    """One side of a statement."""

    def __init__(self, tokens: list[Token], operator: Token) -> None:
        last = tokens[-1] if tokens else operator
        self._tokens, self._position = [*tokens, *[last._replace(kind="end", value="")] * 3], 0

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[self._position + ahead]

    def _take(self, sign: str, needed: bool = False) -> bool:
        if found := _is(self._peek(), sign):
            self._position += 1
        elif needed:
            raise self._peek().error(f"Expected {sign!r} here.")
        return found

    def _scalar(self) -> float | str | None:
        """A number, a label, or None for NA."""
        bracket = self._take("(")
        sign, token = -1.0 if self._take("-") else 1.0, self._peek()
        if token.kind not in (("number", "name", "quoted", "text") if sign > 0 else ("number",)):
            raise token.error("Expected a name or a number here.")
        self._position += 1
        value: float | str | None = None if token[:2] == ("name", "NA") else token.value
        if token.kind == "number":
            value = sign * float(token.value)
        if isinstance(value, float) and self._take("/"):
            if self._peek().kind != "number":
                raise self._peek().error("Expected a number here.")
            value /= float(self._peek().value) or math.nan
            self._position += 1
        if isinstance(value, float) and not abs(value) < 1e300:
            raise token.error("This is not a finite number.")
        if bracket:
            self._take(")", True)
        return value

    def _list(self) -> list[Any]:
        """Up to the closing bracket, with or without c()."""
        inner = self._peek()[:2] == ("name", "c") and _is(self._peek(1), "(")
        if inner:
            self._position += 2
        values = [self._scalar()]
        while self._take(","):
            values.append(self._scalar())
        for _ in range(2 if inner else 1):
            self._take(")", True)
        return values

    def _timed(self, kind: str) -> Variable:
        name, lag = self._peek(), int(kind in ("lag", "noise"))
        if name.kind not in ("name", "quoted"):
            raise name.error(f"Expected a variable here, as in {kind}(x).")
        self._position += 1
        if lag and self._take(","):
            token, steps = self._peek(), self._scalar()
            if not isinstance(steps, float) or steps % 1 or not 1 <= steps <= STATES:
                raise token.error(f"A lag is a whole number from 1 to {STATES}.")
            lag = int(steps)
        self._take(")", True)
        return Variable(name.value, kind, lag)

    def _term(self) -> tuple[Variable | float, dict[str, list[Any]], Token]:
        modifiers: dict[str, list[Any]] = {}
        while True:
            token = self._peek()
            call = token.value if token.kind == "name" and _is(self._peek(1), "(") else ""
            if call:
                self._position += 2
            if call in _TIMED:
                return self._timed(call), modifiers, token
            if call not in ("", "c", "start", "label", "equal", "rv", "lower", "upper"):
                raise token.error(
                    f"There is no {call}(). There are: lag, d, noise, impulse, c, start, label, equal, rv, "
                    "lower, upper."
                )
            values = self._list() if call else [self._scalar()]
            if not call and not _is(self._peek(), "*", "?"):
                if values[0] is None or token.kind == "text":
                    raise token.error("Expected a variable here.")
                return values[0] if isinstance(values[0], float) else Variable(values[0]), modifiers, token
            kind = "start" if self._take("?") else call
            self._take("*", kind == call)
            labels = any(isinstance(value, str) for value in values)
            if labels and kind in ("start", "lower", "upper"):
                raise token.error(f"{kind}() takes numbers.")
            if kind == "start" and call not in ("", "c", "start"):
                raise token.error(f"? follows a starting value. After {call}() write *.")
            if kind in ("start", "lower", "upper"):
                _add_modifier(modifiers, kind, values, token)
                continue
            if kind in ("label", "equal", "rv") and any(isinstance(value, float) for value in values):
                raise token.error(f"{kind}() takes names. To fix a value, write it alone, as in 0.5*x.")
            if labels:
                _add_modifier(modifiers, "label", [x if isinstance(x, str) else None for x in values], token)
            if kind in ("equal", "rv"):
                _add_modifier(modifiers, "equal" if kind == "equal" else "random", values, token)
            if kind not in ("label", "equal", "rv") and not all(isinstance(value, str) for value in values):
                numbers = [None if isinstance(x, str) else math.nan if x is None else x for x in values]  # NaN frees
                _add_modifier(modifiers, "value", numbers, token)
            if "label" in modifiers and "value" in modifiers:
                modifiers["factor"] = modifiers["value"]

    def _product(self) -> tuple[Variable | float, dict[str, list[Any]], Token]:
        """A term, or x:lag(y) in either order."""
        first, modifiers, token = self._term()
        if not _is(colon := self._peek(), ":"):
            return first, modifiers, token
        self._position += 1
        second, more, _ = self._term()
        plain, lagged = sorted((first, second), key=lambda x: getattr(x, "kind", "1"))
        if (
            more
            or not isinstance(plain, Variable)
            or not isinstance(lagged, Variable)
            or (plain.kind, lagged.kind) != ("", "lag")
        ):
            raise colon.error(
                "Interactions (:) are of a column and a lag, as in x:lag(y). Put any other product in the data."
            )
        return lagged._replace(moderator=plain.name), modifiers, token

    def terms(self) -> list[tuple[Variable | float, dict[str, list[Any]], Token]]:
        found = [self._product()]
        while self._take("+"):
            found.append(self._product())
        if self._peek().kind != "end":
            raise self._peek().error("Expected + here, or an operator such as ~ on this line.")
        return found


def _paths(left: list[Token], operator: Token, right: list[Token]) -> Iterator[PathStatement]:
    terms, targets = _Reader(right, operator).terms(), _Reader(left, operator).terms()
    if len(terms) * len(targets) > STATES * 100:
        raise operator.error(f"The model has more than {STATES * 100:,} paths.")
    kinds = ("", "d") if operator.value == "~" else ("",)
    for target, modifiers, place in targets:
        if isinstance(target, float) or modifiers or target.kind not in kinds:
            raise place.error("The left side takes plain variables, or d(x) before ~.")
        for source, written, token in terms:
            if isinstance(source, float):
                if (operator.value, source) not in (("~", 1), ("~", 0), ("=~", 0)):
                    raise token.error(
                        "Expected a variable here. To fix a value, write it before the variable, as in 0.5*x."
                    )
                if not source and written not in ({}, {"value": [0.0]}):
                    raise token.error(
                        "0 takes no modifier. An intercept takes them before 1, as in y ~ a*1, and a loading before "
                        "its indicator."
                    )
                source, written = ONE, written if source else {"value": [0.0]}
            elif source.kind and (operator.value != "~" or source.kind == "d"):
                raise token.error(f"{source.kind}() belongs on the {'left' if source.kind == 'd' else 'right'} of ~.")
            yield PathStatement(target, operator.value, source, token, dict(written))


def parse_text(text: Any) -> tuple[list[PathStatement], list[Formula]]:
    """A path that is written twice has the modifiers of both."""
    if not isinstance(text, str) or len(text) > TEXT_LENGTH:
        raise SpecificationError(
            f'The model must be text of up to {TEXT_LENGTH:,} characters, such as "f =~ x1 + x2 + x3".'
        )
    paths: dict[Any, PathStatement] = {}
    formulas, level = [], ""
    for tokens in _statements(text):
        if _is_heading(tokens):
            if paths and not level:
                raise tokens[0].error(
                    "With levels, every path belongs in a block. Begin the text with `level: within`."
                )
            level = tokens[2].value
            continue
        places = [i for i, token in enumerate(tokens) if _is(token, *_OPERATORS)]
        if len(places) != 1:
            raise tokens[places[1] if places else 0].error(
                "Each statement needs one operator, such as =~, ~, ~~ or :=."
            )
        left, operator, right = tokens[: places[0]], tokens[places[0]], tokens[places[0] + 1 :]
        if operator.value in (":=", *RELATIONS):
            formulas.append(Formula(left, operator, right))
            continue
        for path in _paths(left, operator, right):
            path.level = level
            old = paths.setdefault((level, *path.key, path.right == ONE and path.operator == "=~"), path)
            if old.operator != path.operator or any(
                str(old.modifiers.setdefault(k, x)) != str(x) for k, x in path.modifiers.items()
            ):
                raise path.error(f"{path.name} is given twice, in different ways.")
            if len(paths) > STATES * 100:
                raise path.error(f"The model has more than {STATES * 100:,} paths.")
    if not paths:
        raise SpecificationError('The model text has no path. Write at least one, such as "y ~ x".')
    return list(paths.values()), formulas
