"""Derivatives by differences of values alone."""

import numpy as np


def jacobian(function, x, step=1e-3):
    """Richardson-extrapolated central differences: (..., len(x))."""

    def central(unit, h):
        return (np.asarray(function(x + h * unit)) - np.asarray(function(x - h * unit))) / (2 * h)

    return np.stack([(4 * central(unit, step / 2) - central(unit, step)) / 3 for unit in np.eye(len(x))], axis=-1)


def assert_derivatives(function, x, step=1e-3):
    """autograd's gradient equals differences of the value, and its Hessian those of the gradient."""
    from autograd import grad, hessian

    for got, want in (
        (grad(function)(x), jacobian(function, x, step)),
        (hessian(function)(x), jacobian(grad(function), x, step)),
    ):
        assert np.isfinite(want).all()
        np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-7 * (np.abs(want).max() + 1e-3))
