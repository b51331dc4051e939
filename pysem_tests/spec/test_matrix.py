import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pysem as ps


@pytest.mark.parametrize(
    ("arguments", "values", "n_free"),
    [
        ({}, [[0]], 0),
        ({"values": [1, 2]}, [[1], [2]], 0),
        ({"values": [1, 2], "shape": (1, 2), "free": [True, False]}, [[1, 2]], 1),
        ({"values": [1, 2], "kind": "diag", "free": True}, [[1, 0], [0, 2]], 2),
        ({"values": 2, "kind": "diag", "labels": ["a", "a"], "free": True}, [[2, 0], [0, 2]], 1),
        ({"values": 2, "kind": "lower", "shape": 2, "free": True}, [[2, 0], [2, 2]], 3),
        ({"values": 2, "kind": "symm", "shape": (2, 2), "free": True}, [[2, 2], [2, 2]], 3),
        ({"values": 0.5, "kind": "stand", "shape": (2, 2), "free": True}, [[1, 0.5], [0.5, 1]], 1),
        ({"kind": "identity", "shape": (2, 2)}, np.eye(2), 0),
        ({"values": np.eye(2), "kind": "identity"}, np.eye(2), 0),
        ({"kind": "zero", "shape": (1, 2)}, [[0, 0]], 0),
        ({"kind": "unit", "rows": ["a", "b"]}, [[1], [1]], 0),
        ({"values": pd.DataFrame([[1, 2]]), "free": np.array([[1, 0]])}, [[1, 2]], 1),
        ({"values": np.array([[1.5, "b"]])}, [[1.5, np.nan]], 1),
    ],
)
def test_kinds_and_shapes(arguments, values, n_free):
    matrix = ps.Matrix("M", **arguments)
    assert_array_equal(matrix.values, values)
    assert len(ps.Model("m", matrix).start) == n_free


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [1, 2, 3, 4], "shape": (2, 2)}, "flat list.*list of rows"),
        ({"values": [1, 0, 1], "kind": "symm"}, "flat list"),
        ({"values": [1, 2, 3], "shape": (2, 1)}, "3 entries.*needs 2"),
        ({"values": [[1, 2]], "shape": (2, 1)}, r"\(1, 2\).*\(2, 1\)"),
        ({"values": [[1, 2], [3]]}, "differ in length"),
        ({"values": [[1, 2], [3, 1]], "kind": "symm"}, r"M\[1,0\] is 3.0 and that of M\[0,1\] is 2.0"),
        ({"values": [["a", "b"], ["c", "d"]], "kind": "symm"}, "symmetric.*'c'.*'b'"),
        ({"values": [[1, 2], [0, 1]], "kind": "lower"}, r"M\[0,1\] is fixed at 0"),
        ({"values": np.eye(2), "kind": "diag", "free": np.ones((2, 2), bool)}, r"M\[0,1\] is fixed at 0"),
        ({"values": [[2, 0], [0, 2]], "kind": "stand"}, r"M\[0,0\] is fixed at 1"),
        ({"kind": "zero", "free": True}, "fixed at 0"),
        ({"values": 3, "kind": "identity", "shape": 2}, "fixed at 1"),
        ({"kind": "symmetric"}, "Did you mean 'symm'"),
        ({"kind": "diag", "shape": (2, 3)}, "square"),
        ({"shape": (0, 1)}, "positive"),
        ({"values": np.nan}, r"value of M\[0,0\]"),
        ({"free": "yes"}, "True or False"),
        ({"labels": 3}, "label"),
        ({"free": True, "lower": 1, "upper": 0}, "lower bound 1 and upper bound 0"),
        ({"values": [1, 2], "rows": ["a"]}, "entries|names"),
        ({"values": "a", "labels": "b"}, "one only"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises(ps.SpecificationError, match=message):
        ps.Matrix("M", **arguments)


def test_shorthand():
    model = ps.Model(
        "m",
        ps.Matrix("k", 3.0),
        ps.Algebra("twice", "2 * k"),
        ps.Matrix("M", [["k", "twice", "lambda", "exp(lambda) + s", "-1.5", ps.Parameter("s") * 2]]),
        ps.Parameter("s", 0.25, lower=0),
        ps.Parameter("lambda", 2.0),
    )
    assert model.start.to_dict() == {"lambda": 2.0, "s": 0.25}
    structure = model._structure
    value = structure.function(structure.resolver.text("M", ""), "")(model.start.to_numpy())
    assert_array_equal(value, [[3, 6, 2, np.exp(2) + 0.25, -1.5, 0.5]])


def test_parts_are_immutable_and_do_not_alias_their_arguments():
    values = np.ones((1, 2))
    matrix = ps.Matrix("M", values)
    values[0, 0] = 5
    assert matrix.values[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        matrix.values[0, 0] = 2
    with pytest.raises(AttributeError, match="update"):
        matrix.name = "N"
