"""Model text as statements: paths, definitions and constraints."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pysem.errors import SpecificationError, warn
from pysem.runtime.limits import STATES, TEXT_LENGTH
from pysem.syntax.reading.terms import ONE, TermReader, Variable
from pysem.syntax.reading.tokens import OPERATORS, RELATIONS, Token, is_heading, statements_of

__all__ = ["ONE", "Formula", "PathStatement", "Variable", "parse_text"]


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
    group: str = ""  # likewise
    efa: str = ""  # the set of exploratory factors that its left side belongs to

    @property
    def name(self) -> str:
        return f"{self.left}{self.operator}{self.right}"

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for two ways of writing one cell."""
        if self.operator in ("|", "~*~"):
            return self.left, self.operator, self.right
        if self.operator == "=~":
            return self.right, "~", self.left
        return (*sorted([self.left, self.right]), "~~") if self.operator == "~~" else (self.left, "~", self.right)

    @property
    def is_response(self) -> bool:
        """Whether it is about how a variable is seen: a threshold, a scale, or the odds of a zero."""
        return self.operator in ("|", "~*~") or self.left.kind == "zero"

    def error(self, reason: str) -> SpecificationError:
        return self.token.error(reason) if self.token else SpecificationError(reason)

    def warn(self, reason: str) -> None:
        warn(str(self.error(reason)))


class Formula(NamedTuple):
    """A definition or a constraint."""

    left: list[Token]
    operator: Token
    right: list[Token]


def _paths(left: list[Token], operator: Token, right: list[Token]) -> Iterator[PathStatement]:
    terms, targets = TermReader(right, operator).terms(), TermReader(left, operator).terms()
    if len(terms) * len(targets) > STATES * 100:
        raise operator.error(f"The model has more than {STATES * 100:,} paths.")
    kinds = ("", "d", "zero") if operator.value == "~" else ("",)
    for target, modifiers, place in targets:
        (efa, *more) = modifiers.pop("efa", [""]) if operator.value == "=~" else [""]
        if isinstance(target, float) or modifiers or more or target.kind not in kinds:
            raise place.error(
                'The left side takes plain variables, d(x) or zero(x) before ~, or efa("name")*f before =~.'
            )
        if target.factors and operator.value in ("=~", "<~"):
            raise place.error("A latent variable needs a plain name.")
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
            elif source.kind and (operator.value != "~" or source.kind in ("d", "zero")):
                side = "left" if source.kind in ("d", "zero") else "right"
                raise token.error(f"{source.kind}() belongs on the {side} of ~.")
            elif operator.value == "|" and not re.fullmatch(r"t[1-9]\d?", source.name):
                raise token.error(f"Thresholds are named t1, t2 and so on, as in {target} | t1 + t2.")
            elif operator.value == "~*~" and source != target:
                raise token.error(f"A scale has the same column on both sides, as in {target} ~*~ {target}.")
            elif source.kind and target.kind == "zero":
                raise token.error("The odds of a zero depend on columns of the same row. Put a lagged one in the data.")
            if "efa" in written:
                raise token.error('efa() belongs before the factor, as in efa("a")*f1 + efa("a")*f2 =~ x1 + x2 + x3.')
            yield PathStatement(target, operator.value, source, token, dict(written), efa=efa or "")


def parse_text(text: Any) -> tuple[list[PathStatement], list[Formula]]:
    """A path that is written twice has the modifiers of both."""
    if not isinstance(text, str) or len(text) > TEXT_LENGTH:
        raise SpecificationError(
            f'The model must be text of up to {TEXT_LENGTH:,} characters, such as "f =~ x1 + x2 + x3".'
        )
    paths: dict[Any, PathStatement] = {}
    formulas, block = [], {"level": "", "group": ""}
    for tokens in statements_of(text):
        if is_heading(tokens):
            if paths and not block[word := tokens[0].value.lower()]:
                raise tokens[0].error(
                    f"With {word}s, every path belongs in a block. Begin the text with "
                    f"`{word}: {'within' if word == 'level' else 1}`."
                )
            block[tokens[0].value.lower()] = tokens[2].value
            continue
        places = [i for i, token in enumerate(tokens) if token.is_sign(*OPERATORS)]
        if len(places) != 1:
            raise tokens[places[1] if places else 0].error(
                "Each statement needs one operator, such as =~, ~, ~~ or :=."
            )
        left, operator, right = tokens[: places[0]], tokens[places[0]], tokens[places[0] + 1 :]
        if operator.value in (":=", *RELATIONS):
            formulas.append(Formula(left, operator, right))
            continue
        for path in _paths(left, operator, right):
            path.level, path.group = block["level"], block["group"]
            old = paths.setdefault(
                (path.level, path.group, *path.key, path.right == ONE and path.operator == "=~"), path
            )
            if old.operator != path.operator or any(
                str(old.modifiers.setdefault(k, x)) != str(x) for k, x in path.modifiers.items()
            ):
                raise path.error(f"{path.name} is given twice, in different ways.")
            if len(paths) > STATES * 100:
                raise path.error(f"The model has more than {STATES * 100:,} paths.")
    if not paths:
        raise SpecificationError('The model text has no path. Write at least one, such as "y ~ x".')
    return list(paths.values()), formulas
