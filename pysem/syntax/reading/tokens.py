"""Model text as tokens, grouped by statement. Every error shows its line, and the place in it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pysem.errors import SpecificationError

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|[#!][^\n]*)|(?P<end>[\n;])
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<argument>times|each|by|base)[ ]*=(?![ ]*[=~])
    |(?P<name>\.?[^\W\d][\w.]*)|`(?P<quoted>[^`\n]+)`|"(?P<text>[^"\n]*)"|'(?P<other>[^'\n]*)'
    |(?P<sign>=[ ]*~|~\*~|~[ ]*~|:=|==|<=|>=|<~|\*\*|[-~<>+*/^(),?:|])""",
    re.VERBOSE,
)
RELATIONS = ("==", "<", ">", "<=", ">=")
OPERATORS = ("=~", "~~", "~", "<~", "|", "~*~", ":=", *RELATIONS)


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

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.value in signs


class Cursor:
    """A place in some tokens, which end in a few of kind "end"."""

    def __init__(self, tokens: list[Token], operator: Token) -> None:
        last = tokens[-1] if tokens else operator
        self._tokens, self._position = [*tokens, *[last._replace(kind="end", value="")] * 3], 0

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[self._position + ahead]

    def skip(self, count: int = 1) -> None:
        self._position += count

    def take(self, sign: str, needed: bool = False) -> bool:
        if found := self.peek().is_sign(sign):
            self.skip()
        elif needed:
            raise self.peek().error(f"Expected {sign!r} here.")
        return found

    @property
    def call(self) -> str:
        """The name of the function whose call begins here, if one does."""
        return self.peek().value if self.peek().kind == "name" and self.peek(1).is_sign("(") else ""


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


def _has_operator(tokens: list[Token]) -> bool:
    return any(token.is_sign(*OPERATORS) for token in tokens)


def is_heading(tokens: list[Token]) -> bool:
    """Whether they begin as `level: 1` or `group: 1` does."""
    if not (len(tokens) > 1 and tokens[0].kind == "name" and tokens[1].is_sign(":")):
        return False
    if (word := tokens[0].value.lower()) in ("block", "class"):
        raise tokens[1].error(f"There are no {word}: blocks. There are `group:` and `level:`.")
    if word in ("level", "group") and (len(tokens) < 3 or tokens[2].kind == "sign"):
        raise tokens[1].error(f"Name the {word} here, as in `{word}: 1`.")
    return word in ("level", "group")


def _heading(line: list[Token]) -> tuple[list[Token], list[Token]]:
    """Its three tokens, and the rest of the line. A group's name may have spaces and hyphens."""
    if line[0].value.lower() == "level" or len(line) == 3 or _has_operator(line):
        return line[:3], line[3:]
    name = line[2].line[line[2].column : line[-1].column + len(line[-1].value)]
    return [*line[:2], line[2]._replace(value=name)], []


def statements_of(text: str) -> list[list[Token]]:
    """A line with no operator carries on the one before, unless only its own end is open, as in `y1 +`."""
    found, line, whole = list[list[Token]](), list[Token](), False  # whether the last statement has its operator
    for token in _tokens(text):
        if token.kind != "end":
            line.append(token)
            continue
        if is_heading(line):
            heading, line = _heading(line)
            found.append(heading)
        if not line:
            continue
        closed = bool(found) and (found[-1][-1].kind != "sign" or found[-1][-1].is_sign(")"))
        begins = _has_operator(line) or (closed and line[0].kind != "sign" and line[-1].is_sign("+"))
        if found and not is_heading(found[-1]) and not (whole and begins):
            found[-1] += line
            whole = whole or _has_operator(line)
        else:
            found.append(line)
            whole = _has_operator(line)
        line = []
    return found
