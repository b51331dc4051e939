"""Text to expression nodes, through Python's own parser. Nothing is ever evaluated."""

import ast
import keyword
import re
import warnings
from functools import lru_cache
from typing import Any

from pysem.algebra.table import FUNCTIONS
from pysem.errors import SpecificationError, suggest
from pysem.runtime.limits import ALGEBRA_CELLS, EXPRESSION_LENGTH
from pysem.spec.expression import Expression, as_expression, indexed, number

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.MatMult: "@"}
_RELATIONS = {ast.Eq: "==", ast.LtE: "<=", ast.GtE: ">=", ast.Lt: "<", ast.Gt: ">"}

_OPENMX_OPERATORS = {
    "%*%": "A @ B", "%x%": "kron(A, B)", "%&%": "A @ B @ A.T", "%^%": "A ** b", "^": "A ** b",
}  # fmt: skip
_OPENMX_FUNCTIONS = {
    "t": "A.T", "vec2diag": "diag(v)", "diag2vec": "diag(A)", "cvectorize": "vec(A)", "rvectorize": "vec(A.T)",
    "tr": "trace(A)", "cbind": "hstack(a, b)", "rbind": "vstack(a, b)", "omxExponential": "expm(A)",
    "omxMnor": "mvn_prob(cov, means, lower, upper)", "pnorm": "normal_cdf(x)", "plogis": "logistic(x)",
    "kronecker": "kron(A, B)", "c": "vstack(a, b)",
}  # fmt: skip

# Python's keywords are good labels (lambda above all), and so is anything in backticks. Those are disguised for its
# parser. Quoted text is skipped.
_DISGUISE = "__name_"
_WORD = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]+)`|\b(""" + "|".join(keyword.kwlist) + r")\b")


class _Unreadable(Exception):
    """Why the text is not an expression."""


def _tree(text: str) -> ast.expr:
    unquoted = _WORD.sub(lambda match: "", text)
    for theirs, ours in _OPENMX_OPERATORS.items():
        if theirs in unquoted:
            raise _Unreadable(f"{theirs} is OpenMx's spelling; here it is {ours}.")
    source = _WORD.sub(
        lambda match: match[1] or _DISGUISE + (match[2] or match[3]).encode(errors="replace").hex(),
        re.sub(r"\s*[\r\n]\s*", " ", text.strip()),
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise _Unreadable(f"it is not in Python's syntax ({getattr(error, 'msg', error)}).") from None


def _revealed(text: str) -> str:
    return re.sub(
        _DISGUISE + "((?:[0-9a-f]{2})+)", lambda match: bytes.fromhex(match[1]).decode(errors="replace"), text
    )


def _shown(node: ast.AST) -> str:
    return _revealed(ast.unparse(node))


def _literal(node: ast.expr | None) -> Any:
    """The value of an index or of a list of numbers."""
    match node:
        case None:
            return None
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.Name(id="inf"):
            return float("inf")
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float()) | ast.Name(id="inf") as operand):
            return -_literal(operand)
        case ast.List(elts=items):
            return [_literal(item) for item in items]
        case ast.Tuple(elts=items):
            return tuple(_literal(item) for item in items)
        case ast.Slice(lower=start, upper=stop, step=step):
            return slice(_literal(start), _literal(stop), _literal(step))
    raise _Unreadable(f"{_shown(node)} must be a plain number here. To join expressions use hstack or vstack.")


def _dotted(node: ast.expr) -> list[str] | None:
    if isinstance(node, ast.Name):
        return [_revealed(node.id)]
    if isinstance(node, ast.Attribute) and (head := _dotted(node.value)):
        return [*head, _revealed(node.attr)]
    return None


def _call(name: str, node: ast.Call) -> Expression:
    if name in _OPENMX_FUNCTIONS:
        raise _Unreadable(f"{name}() is OpenMx's spelling; here it is {_OPENMX_FUNCTIONS[name]}.")
    if name not in FUNCTIONS and name != "eye":
        known = sorted([*FUNCTIONS, "eye"])
        raise _Unreadable(f"there is no function {name!r}.{suggest(name, known) or ' There are: ' + ', '.join(known)}")
    if node.keywords:
        raise _Unreadable(f"{name}() takes its arguments by position only.")
    if name == "eye":
        match node.args:
            case [ast.Constant(value=int() as size)] if 0 < size <= ALGEBRA_CELLS**0.5:
                return Expression("eye", detail=size)
        raise _Unreadable(f"eye() takes the size as one whole number up to {ALGEBRA_CELLS**0.5:.0f}, as in eye(3).")
    wanted = FUNCTIONS[name].n_args
    if not node.args or wanted not in (None, len(node.args)):
        hint = " The inverse is inv(A)." if name == "solve" else ""
        raise _Unreadable(f"{name}() takes {wanted or 'one or more'} argument(s), not {len(node.args)}.{hint}")
    return Expression(name, tuple(map(_convert, node.args)))


def _convert(node: ast.expr) -> Expression:
    match _dotted(node):
        case [name]:
            return Expression("name", detail=name)
        case ["data", *column] if len(column) == 1 or column[-1] != "T":
            return Expression("data", detail=".".join(column))
        case [group, name] if name != "T":
            return Expression("name", detail=(group, name))
    match node:
        case ast.Constant(value=int() | float()) | ast.List():
            return number(_literal(node))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return Expression(_OPERATORS[type(op)], (_convert(left), _convert(right)))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_convert(operand)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _convert(operand)
        case ast.Attribute(value=value, attr="T"):
            return _convert(value).T
        case ast.Subscript(value=ast.Name(id="data"), slice=ast.Constant(value=str() as column_name)):
            return Expression("data", detail=column_name)
        case ast.Subscript(value=value, slice=ast.Name()) if (_dotted(value) or [""])[-1] == "mean":  # a saturated one
            return Expression("name", detail=_shown(node))
        case ast.Subscript(value=value, slice=key):
            return indexed(_convert(value), _literal(key))
        case ast.Call(func=function) if called := _dotted(function):
            return _call(".".join(called), node)
    raise _Unreadable(f"{_shown(node)} is not allowed. Use names, numbers, + - * / ** @, .T, indexes and functions.")


@lru_cache(maxsize=4096)
def _parse(text: str, relation: bool) -> tuple[Any, ...]:
    if relation and re.search(r"(?<![=<>!])=(?!=)", _WORD.sub("", text)):
        raise _Unreadable("write an equality with ==.")
    tree = _tree(text)
    if not relation:
        return (_convert(tree),)
    match tree:
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _RELATIONS:
            return _convert(left), _RELATIONS[type(op)], _convert(right)
    raise _Unreadable("it needs exactly one comparison, such as ==, <= or >=.")


def _read(text: str, where: str, relation: bool) -> tuple[Any, ...]:
    try:
        if len(text) > EXPRESSION_LENGTH:
            raise _Unreadable(
                f"it is too long, at over {EXPRESSION_LENGTH:,} characters. Split it into several algebras."
            )
        return _parse(text, relation)
    except (_Unreadable, SpecificationError) as error:
        reason = str(error)
    except (RecursionError, MemoryError):
        reason = "it is too long or too deeply nested. Split it into several algebras."
    shown = text if len(text) < 200 else text[:200] + "..."
    raise SpecificationError(f"Cannot read {shown!r} in {where}: {reason}")


def parse(source: Any, where: str) -> Expression:
    """Text, a part or an expression as an expression. `where` names its place for error messages."""
    return _read(source, where, False)[0] if isinstance(source, str) else as_expression(source)


def parse_relation(text: str, where: str) -> tuple[Expression, str, Expression]:
    """The two sides of a comparison, and which it is."""
    left, relation, right = _read(text, where, True)
    return left, relation, right
