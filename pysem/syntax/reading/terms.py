"""One side of a statement as terms: each a variable with its modifiers."""

import math
from typing import Any, NamedTuple

from pysem.errors import suggest
from pysem.runtime.limits import STATES
from pysem.syntax.reading.tokens import Token
from pysem.syntax.reading.vectors import FUNCTIONS, Vector, VectorReader

_TIMED = ("lag", "noise", "impulse", "d", "zero")
_NUMERIC, _NAMING = ("start", "lower", "upper"), ("label", "equal", "rv", "efa")
_INFINITE = {"Inf": math.inf, "-Inf": -math.inf}

Modifiers = dict[str, list[Any]]


class Variable(NamedTuple):
    """`kind` is "", "1" for the constant, or one of lag, noise, impulse, d and zero."""

    name: str
    kind: str = ""
    lag: int = 0
    moderator: str = ""  # a column that multiplies a lag
    factors: tuple[str, ...] = ()  # the columns whose product this is, until that is a column too

    def __str__(self) -> str:
        steps = f",{self.lag}" if self.lag > 1 else ""
        text = self.name if self.kind in ("", "1") else f"{self.kind}({self.name}{steps})"
        return f"{self.moderator}:{text}" if self.moderator else text


ONE = Variable("1", "1")


class Term(NamedTuple):
    variable: Variable | float
    modifiers: Modifiers
    token: Token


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
    old, new = (f"{x:g}" if isinstance(x, float) else x for x in (old, new))
    raise token.error(f"{kind}() is given twice, as {old} and {new}. Keep one.")


def _add_modifier(modifiers: Modifiers, kind: str, values: list[Any], token: Token) -> None:
    earlier = modifiers.get(kind, [None])
    size = max(len(earlier), len(values))
    if {len(earlier), len(values)} - {1, size}:
        raise token.error(f"This c() has {len(values)} entries, but the one before it has {len(earlier)}.")
    modifiers[kind] = [
        _joined_entry(kind, earlier[group % len(earlier)], values[group % len(values)], token) for group in range(size)
    ]


def _modify(modifiers: Modifiers, kind: str, values: Vector, token: Token) -> None:
    """`kind` is the function that the values were written in, if it is one of the modifiers'."""
    if kind in _NUMERIC:
        values = [_INFINITE.get(x, x) if isinstance(x, str) and kind != "start" else x for x in values]
        if any(isinstance(value, str) for value in values):
            raise token.error(f"{kind}() takes numbers.")
        return _add_modifier(modifiers, kind, values, token)
    if kind and any(isinstance(value, float) for value in values):
        raise token.error(f"{kind}() takes names. To fix a value, write it alone, as in 0.5*x.")
    if "-Inf" in values:
        raise token.error("This is not a finite number.")
    names = [x if isinstance(x, str) and x else None for x in values]
    if any(names) and kind != "efa":
        _add_modifier(modifiers, "label", names, token)
    if kind in ("equal", "rv", "efa"):
        _add_modifier(modifiers, "random" if kind == "rv" else kind, names, token)
    if not kind and not all(isinstance(value, str) for value in values):
        numbers = [None if isinstance(x, str) else math.nan if x is None else x for x in values]  # NaN frees
        _add_modifier(modifiers, "value", numbers, token)
    if "label" in modifiers and "value" in modifiers:
        modifiers["factor"] = modifiers["value"]


class TermReader(VectorReader):
    def _timed(self, kind: str) -> Variable:
        name, lag = self.peek(), int(kind in ("lag", "noise"))
        if name.kind not in ("name", "quoted"):
            raise name.error(f"Expected a variable here, as in {kind}(x).")
        self.skip()
        if lag and self.take(","):
            token, (steps, *more) = self.peek(), self.factor()
            if more or not isinstance(steps, float) or steps % 1 or not 1 <= steps <= STATES:
                raise token.error(f"A lag is a whole number from 1 to {STATES}.")
            lag = int(steps)
        self.take(")", True)
        return Variable(name.value, kind, lag)

    def _check_call(self) -> None:
        if (call := self.call) == "prior":
            raise self.peek().error("A prior is a part of the model: add ps.Prior(label, ...) with update().")
        if call and call not in (known := (*_TIMED, *_NUMERIC, *_NAMING, *FUNCTIONS)):
            raise self.peek().error(
                f"There is no {call}().{suggest(call, known)} There are: lag, d, zero, noise, impulse, c, rep, "
                "start, label, equal, rv, efa, lower, upper, and arithmetic. A function of a column belongs in the "
                "data."
            )

    def _term(self) -> Term:
        modifiers: Modifiers = {}
        while True:
            self._check_call()
            token, call = self.peek(), self.call
            if call in _TIMED:
                self.skip(2)
                return Term(self._timed(call), modifiers, token)
            if kind := call if call in (*_NUMERIC, *_NAMING) else "":
                self.skip(2)
                values = [value for vector in self.arguments()[0] for value in vector]
            else:
                values = self.factor()
            if not call and not self.peek().is_sign("*", "?"):
                if len(values) > 1 or values[0] is None or token.kind == "text":
                    raise token.error("Expected a variable here.")
                return Term(values[0] if isinstance(values[0], float) else Variable(values[0]), modifiers, token)
            if self.take("?"):
                if kind not in ("", "start"):
                    raise token.error(f"? follows a starting value. After {call}() write *.")
                kind = "start"
            else:
                self.take("*", True)
            _modify(modifiers, kind, values, token)

    def _interaction(self) -> Term:
        """A term, or a product of columns, of which one may be lagged."""
        first, colon = self._term(), self.peek()
        terms = [first]
        while self.take(":"):
            terms.append(self._term())
        if len(terms) == 1:
            return first
        factors = [term.variable for term in terms if isinstance(term.variable, Variable)]
        plain, lagged = (tuple(x for x in factors if x.kind == kind) for kind in ("", "lag"))
        if any(term.modifiers for term in terms[1:]):
            raise colon.error("The modifier of an interaction comes before it, as in b*x:z.")
        if len(plain) == len(terms):
            names = tuple(x.name for x in plain)
            return first._replace(variable=Variable(":".join(names), factors=names))
        if (len(plain), len(lagged), len(terms)) != (1, 1, 2):
            raise colon.error(
                "An interaction (:) is of columns, as in x:z, or of one column and one lag, as in x:lag(y). Put any "
                "other product in the data."
            )
        return first._replace(variable=lagged[0]._replace(moderator=plain[0].name))

    def terms(self) -> list[Term]:
        found = [self._interaction()]
        while self.take("+"):
            found.append(self._interaction())
        if self.peek().kind != "end":
            raise self.peek().error("Expected + here, or an operator such as ~ on this line.")
        return found
