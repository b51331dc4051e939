"""The values of a modifier, which are written in a little of R: arithmetic, c(), rep(), seq() and paste0()."""

import math
import operator
from collections.abc import Callable
from typing import Any

from scipy.special import expit, logit, ndtr, ndtri

from pysem.errors import listing, suggest
from pysem.runtime.limits import EXPRESSION_DEPTH
from pysem.syntax.reading.tokens import Cursor, Token

Vector = list[float | str | None]  # numbers, labels, and None for NA

_LONGEST = 10_000
_MATHS: dict[str, Callable[..., Any]] = {
    "abs": abs, "cos": math.cos, "exp": math.exp, "log": math.log, "log10": math.log10, "log2": math.log2,
    "plogis": expit, "pnorm": ndtr, "qlogis": logit, "qnorm": ndtri, "sin": math.sin, "sqrt": math.sqrt,
    "tanh": math.tanh, "atanh": math.atanh,
}  # fmt: skip
_SIGNS: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow, "**": math.pow,
}  # fmt: skip
FUNCTIONS = ("c", "rep", "seq", "paste0", "as.numeric", *_MATHS)


def _recycled(vectors: list[Vector], token: Token) -> list[tuple[Any, ...]]:
    if len(sizes := {len(vector) for vector in vectors} - {1}) > 1:
        raise token.error(f"These have {' and '.join(map(str, sorted(sizes)))} entries, but need equally many.")
    return [tuple(vector[i % len(vector)] for vector in vectors) for i in range(max(sizes, default=1))]


def _computed(function: Callable[..., Any], vectors: list[Vector], token: Token) -> Vector:
    found: Vector = []
    for entries in _recycled(vectors, token):
        entries = tuple(math.pi if x == "pi" else x for x in entries)
        if names := [x for x in entries if isinstance(x, str)]:
            raise token.error(
                f"A modifier computes with numbers, but {names[0]} is a name. For a function of a parameter, give "
                "the path a label of its own and add a constraint, as in b == a/2. A function of a column belongs "
                "in the data."
            )
        try:
            value = None if None in entries else float(function(*entries))
        except (ArithmeticError, ValueError, TypeError):
            value = math.nan
        if value is not None and not abs(value) < 1e300:
            raise token.error("This is not a finite number.")
        found.append(value)
    return found


def _number(vector: Vector, token: Token) -> float:
    if len(vector) != 1 or not isinstance(vector[0], float):
        raise token.error("Expected one number here.")
    return vector[0]


def _sequence(token: Token, first: Vector, last: Vector, by: Vector | None = None) -> Vector:
    start, stop = _number(first, token), _number(last, token)
    step = math.copysign(1.0, stop - start) if by is None else _number(by, token)
    if not (step and 0 <= (steps := (stop - start) / step) < _LONGEST):
        raise token.error(f"A sequence has from 1 to {_LONGEST:,} entries.")
    return [start + i * step for i in range(int(steps + 1e-10) + 1)]


def _repeated(token: Token, values: Vector, times: Vector | None = None, each: Vector | None = None) -> Vector:
    counts = [_number([entry], token) for entry in (*(each or [1.0]), *(times or [1.0]))]
    if any(n % 1 or n < 0 for n in counts) or not 0 < len(values) * counts[0] * max(counts[1:]) <= _LONGEST:
        raise token.error(f"rep() repeats a whole number of times, for 1 to {_LONGEST:,} entries.")
    values = [value for value in values for _ in range(int(counts[0]))]
    if len(counts) == 2:
        return values * int(counts[1])
    return [value for value, n in _recycled([values, [*counts[1:]]], token) for _ in range(int(n))]


def _called(token: Token, vectors: list[Vector], named: dict[str, Vector]) -> Vector:
    name = token.value
    try:
        if name in ("rep", "seq"):
            return (_repeated if name == "rep" else _sequence)(token, *vectors, **named)
        if name == "log" and named.keys() == {"base"}:
            vectors, named = [*vectors, named["base"]], {}
        if named:
            raise TypeError
    except TypeError:
        raise token.error(f"{name}() does not take these arguments.") from None
    if name == "paste0":
        rows = _recycled(vectors, token)
        return ["".join(f"{x:g}" if isinstance(x, float) else str(x) for x in row) for row in rows]
    return _computed(_MATHS[name], vectors, token) if name in _MATHS else [x for vector in vectors for x in vector]


class VectorReader(Cursor):
    """By R's precedence: ^, then a sign, then :, then * and /, then + and -."""

    _depth = 0

    def arguments(self) -> tuple[list[Vector], dict[str, Vector]]:
        """Up to the closing bracket."""
        vectors, named = list[Vector](), dict[str, Vector]()
        while not (vectors or named) or self.take(","):
            if (token := self.peek()).kind == "argument":
                self.skip()
                named[token.value] = self._sum()
            else:
                vectors.append(self._sum())
            if sum(map(len, vectors[-2:])) + len(vectors) > _LONGEST:
                raise token.error(f"A modifier has at most {_LONGEST:,} entries.")
        self.take(")", True)
        return vectors, named

    def _atom(self) -> Vector:
        token = self.peek()
        if call := self.call:
            if call not in FUNCTIONS:
                raise token.error(f"There is no {call}().{suggest(call, FUNCTIONS)} There are: {listing(FUNCTIONS)}.")
            self.skip(2)
            return _called(token, *self.arguments())
        if self.take("("):
            inner = self._sum()
            self.take(")", True)
            return inner
        if token.kind not in ("number", "name", "quoted", "text"):
            raise token.error("Expected a name or a number here.")
        self.skip()
        if token.kind == "number":
            return _computed(float, [[float(token.value)]], token)
        return [None if token.kind == "name" and token.value in ("NA", "NA_real_") else token.value]

    def _signed(self) -> Vector:
        self._depth += 1
        if self._depth > EXPRESSION_DEPTH // 4:
            raise self.peek().error("This is nested too deeply.")
        if (token := self.peek()).is_sign("-") and self.peek(1)[:2] == ("name", "Inf"):
            self.skip(2)
            found: Vector = ["-Inf"]
        elif self.take("-"):
            found = _computed(operator.neg, [self._signed()], token)
        else:
            found = self._joined(self._atom, ("^", "**"), self._signed)
        self._depth -= 1
        return found

    def _joined(self, first: Callable[[], Vector], signs: tuple[str, ...], later: Callable[[], Vector]) -> Vector:
        left = first()
        while (token := self.peek()).is_sign(*signs):
            self.skip()
            left = _computed(_SIGNS[token.value], [left, later()], token)
        return left

    def _range(self) -> Vector:
        first, token = self._signed(), self.peek()
        return _sequence(token, first, self._signed()) if self.take(":") else first

    def _product(self) -> Vector:
        return self._joined(self._range, ("*", "/"), self._range)

    def _sum(self) -> Vector:
        return self._joined(self._product, ("+", "-"), self._product)

    def factor(self) -> Vector:
        """Outside brackets, where *, + and : belong to the statement."""
        return self._joined(self._signed, ("/",), self._signed)
