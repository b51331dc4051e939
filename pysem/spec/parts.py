"""What all parts share, and the small ones: Parameter, Algebra and Constraint."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

from pysem.errors import SpecificationError
from pysem.spec.expression import Expression, Operand
from pysem.spec.links import Transform, parse_transform
from pysem.spec.parser import parse, parse_relation

LONG_RUN = "long_run_"  # begins the name of an algebra that model text adds for the lasting effect of a trait


class Part:
    """An immutable piece of a model."""

    _key: Hashable  # equal for parts with equal content

    def _set(self, **fields: Any) -> None:
        """For constructors."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _expressions(self) -> list[Expression]:
        return []

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self).__name__
        raise AttributeError(f"A {kind} cannot be changed. Make a new one and pass it to Model.update().")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


class Named(Part, Operand):
    """A part that expressions refer to by name."""

    name: str

    def _expression(self) -> Expression:
        return Expression("name", detail=self.name)


def checked_name(name: Any, kind: str) -> str:
    """A name that expressions can use."""
    if not isinstance(name, str) or not name.isidentifier() or name == "data":
        raise SpecificationError(
            f"{name!r} cannot name {kind}. The first argument is the name: letters, digits and underscores, "
            "not starting with a digit, and not 'data'."
        )
    return name


def checked_number(value: Any, what: str, default: float | None = None) -> float:
    """A finite number. If there is a `default`, None and that infinity stand for it."""
    if default is not None and (value is None or (isinstance(value, Real) and value == default)):
        return default
    if not isinstance(value, Real) or not math.isfinite(value):
        raise SpecificationError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


class Parameter(Named):
    """A free scalar for use in expressions, or the start and bounds of a label that a matrix already has.

    Parameters
    ----------
    name : str
        The label.
    start : float, optional
        The starting value. By default it is automatic.
    lower, upper : float, optional
        The bounds.
    transform : str, optional
        A monotone expression in `raw`, such as "exp(2 * raw)". It bounds the parameter by its range, and so takes the
        place of `lower` and `upper`. It is the link if the parameter is a random effect, and gives the default prior:
        that of a standard normal `raw`.

    Examples
    --------
    >>> bounded = cfa.update(ps.Parameter("a", 1.2, lower=0))
    >>> print(bounded.start["a"], bounded.parameter_table().loc["a", "lower"])
    1.2 0.0
    """

    start: float | None
    lower: float | None
    upper: float | None
    transform: str | None
    _link: Transform | None
    _fixed = False  # by Model.fix, at `start`

    def __init__(
        self,
        name: str,
        start: float | None = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        transform: str | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise SpecificationError(f"The first argument of a Parameter is its name, not {name!r}.")
        link = None if transform is None else parse_transform(transform, name)
        if link is not None and (lower, upper) != (None, None):
            raise SpecificationError(f"Parameter {name!r} has a transform, whose range is its bounds. Give no others.")
        low = checked_number(lower, f"The lower bound of Parameter {name!r}", -math.inf)
        high = checked_number(upper, f"The upper bound of Parameter {name!r}", math.inf)
        if low >= high:
            raise SpecificationError(
                f"Parameter {name!r} has lower bound {low:g} and upper bound {high:g}. Make the lower one smaller, "
                "or use Model.fix() to hold it at a value."
            )
        self._set(
            name=name,
            start=None if start is None else checked_number(start, f"The start of Parameter {name!r}"),
            lower=None if lower is None else low,
            upper=None if upper is None else high,
            transform=None if link is None else link.text,
            _link=link,
        )
        self._set(_key=("Parameter", name, self.start, self.lower, self.upper, self.transform))

    def _fix(self, value: float) -> "Parameter":
        fixed = Parameter(self.name, lower=self.lower, upper=self.upper, transform=self.transform)
        fixed._set(start=value, _fixed=True, _key=("fixed", self.name, value))
        return fixed

    def __repr__(self) -> str:
        settings = {"fixed" if self._fixed else "start": self.start, "lower": self.lower, "upper": self.upper}
        given = "".join(f", {key}={value:g}" for key, value in settings.items() if value is not None)
        return f"Parameter({self.name!r}{given}" + (f", transform={self.transform!r})" if self.transform else ")")


class Algebra(Named):
    """A named matrix that is computed from other matrices and from labels. A scalar one is like lavaan's `:=`.

    Parameters
    ----------
    name : str
        The name by which expectations and other expressions refer to it.
    expr : str or expression
        Text in Python's syntax, such as "L @ L.T", or parts joined by operators.

    Examples
    --------
    >>> model = cfa.update(ps.Algebra("gap", "b - a"))
    >>> model.fit().estimates().loc["gap", ["estimate", "se"]].round(3).to_dict()
    {'estimate': 0.185, 'se': 0.032}
    """

    expr: Expression

    def __init__(self, name: str, expr: Any) -> None:
        self._set(name=checked_name(name, "an Algebra"), expr=parse(expr, f"Algebra {name!r}"))
        self._set(_key=("Algebra", name, expr if isinstance(expr, str) else self.expr))

    def _expressions(self) -> list[Expression]:
        return [self.expr]

    def __repr__(self) -> str:
        return f"Algebra({self.name!r}, {str(self.expr)!r})"


class Constraint(Part):
    """An equality or an inequality that the estimates must satisfy, cell by cell.

    Parameters
    ----------
    expr : str
        Two expressions with one of `==`, `<=` and `>=` between them.
    name : str, optional
        A name, for `Model.remove`. The default is the text itself.

    Examples
    --------
    >>> model = cfa.update(ps.Constraint("a + b == 3"))
    >>> model.fit().params[["a", "b"]].round(2).to_dict()
    {'a': 1.4, 'b': 1.6}
    """

    name: str
    expr: str
    _relation: str
    _excess: Expression  # zero under an equality, not negative under an inequality

    def __init__(self, expr: str, *, name: str | None = None) -> None:
        if not isinstance(expr, str) or not isinstance(name, str | None):
            raise SpecificationError('A Constraint and its name are text, as in Constraint("a + b == 1").')
        left, relation, right = parse_relation(expr, "a Constraint" if name is None else f"Constraint {name!r}")
        if relation in "<>":
            raise SpecificationError(f"The Constraint {expr!r} needs exactly one of ==, <= and >=.")
        excess = right - left if relation == "<=" else left - right
        self._set(name=name or expr, expr=expr, _relation=relation, _excess=excess, _key=("Constraint", name, expr))

    def _expressions(self) -> list[Expression]:
        return [self._excess]

    def __repr__(self) -> str:
        return f"Constraint({self.expr!r}" + ("" if self.name == self.expr else f", name={self.name!r}") + ")"


def checked_level(level: Any, name: str = "level") -> float:
    """A confidence level, or another probability."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise SpecificationError(f"`{name}` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
