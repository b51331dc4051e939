"""Hunter's (2018) lag-one latent autoregression, fitted to demoOneFactor."""

import pysem as ps

model = ps.Model(
    "lag1",
    ps.Matrix("A", "a"),
    ps.Matrix("C", [f"load{i}" for i in range(1, 6)], cols=["F1"]),
    ps.Matrix("Q", 1.0),
    ps.Matrix("R", [f"resid{i}" for i in range(1, 6)], kind="diag"),
    ps.Matrix("x0", 0.0),
    ps.Matrix("P0", 1.0),
    ps.StateSpace(observed=["x1", "x2", "x3", "x4", "x5"]),
    ps.Data(ps.datasets.load("demo_one_factor")),
)
print(model.fit().summary())
