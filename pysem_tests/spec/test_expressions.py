import random

import numpy as np
import pytest

import pysem as ps

L, Phi = ps.Matrix("L", [[1.0, 0], [0.5, 2]]), ps.Matrix("Phi", ["p", "q"], kind="diag")


def test_operators_and_text_build_the_same_nodes():
    built = -(L @ Phi @ L.T + np.eye(2)) / 2 ** L[0, -1] - abs(np.ones((1, 2)) @ L[:, ::2]) ** 2
    text = "-(L @ Phi @ L.T + [[1, 0], [0, 1]]) / 2 ** L[0, -1] - abs([[1, 1]] @ L[:, ::2]) ** 2"
    assert ps.Algebra("a", built).expr == ps.Algebra("a", text).expr
    assert str(built) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("L %*% Phi", "A @ B"),
        ("L ^ 2", r"\*\*"),
        ("vec2diag(L)", r"diag\(v\)"),
        ("cvectorize(L)", r"vec\(A\)"),
        ("solve(L)", r"inv\(A\)"),
        ("lyapanov(L, L)", "Did you mean 'lyapunov'"),
        ("L +", "syntax"),
        ("L + Phy", "Unknown name 'Phy' in algebra 'a'.*Did you mean 'Phi'"),
        ("L[:, 0] @ L", r"\(2, 1\) and L has shape \(2, 2\)"),
        ("L + eye(3)", r"\(2, 2\) and eye\(3\) has shape \(3, 3\)"),
        ("L[2, 0]", "counted from 0"),
        ("L[0.5, 0]", "index"),
        ("inv(L[0])", "square"),
        ("other.L", "group 'other'"),
        ("a + 1", "a -> a"),
        ("b", "a -> b -> a"),
        ("__import__('os').getcwd()", "not allowed"),
        ("L.__class__.__name__", "not allowed"),
        ("[x for x in L]", "syntax"),
        ("(" * 500 + "L" + ")" * 500, "nested"),
        ("+".join(["L"] * 20000), "nested"),
    ],
    ids=lambda text: text[:25],
)
def test_bad_expressions(text, message):
    with pytest.raises(ps.SpecificationError, match=message):
        ps.Model("m", L, Phi, ps.Algebra("a", text), ps.Algebra("b", "2 * a")).start  # noqa: B018


def test_any_text_is_an_algebra_or_a_specification_error():
    tokens = [
        *"()[],:.+-*/@ 012'",
        "L",
        "Phi",
        "p",
        "T",
        "data",
        "m",
        "inv",
        "eye",
        "hstack",
        "**",
        "1e999",
        "in",
        "\0",
    ]
    rng, read = random.Random(0), 0
    for _ in range(4000):
        try:
            algebra = ps.Algebra("a", "".join(rng.choices(tokens, k=rng.randint(1, 7))))
            ps.Model("m", L, Phi, algebra).start  # noqa: B018
        except ps.SpecificationError:
            continue
        assert ps.Algebra("a", str(algebra.expr)).expr == algebra.expr or "inf" in str(algebra.expr)
        read += 1
    assert read > 100


def test_a_flat_list_broadcasts_as_in_numpy():
    assert (L * np.array([1, 10])) == ps.Algebra("a", "L * [1, 10]").expr == L * np.array([[1, 10]])
