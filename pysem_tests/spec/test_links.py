import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import pysem as ps
from pysem.autodiff.scalar_tape import ScalarTape, less_products, total
from pysem.spec.links import parse_transform

TRANSFORMS = {
    "44 + 5 * raw": (lambda r: 44 + 5 * r, -np.inf, np.inf),
    "-log(exp(-raw * 1.5) + 1) - 0.00001": (lambda r: -np.log1p(np.exp(-1.5 * r)) - 1e-5, -np.inf, -1e-5),
    "(exp(raw * 2) + .0001) * .2": (lambda r: (np.exp(2 * r) + 1e-4) * 0.2, 2e-5, np.inf),
    "2 / (1 + exp(-raw)) - 1": (lambda r: 2 * expit(r) - 1, -1, 1),
    "1 - sqrt(normal_cdf(raw / 2))": (lambda r: 1 - ndtr(r / 2) ** 0.5, 0, 1),
    "10 ** tanh(raw) * (3 - 1)": (lambda r: 2 * 10 ** np.tanh(r), 0.2, 20),
    "logistic(raw) ** 2": (lambda r: expit(r) ** 2, 0, 1),
}


@pytest.mark.parametrize("text", TRANSFORMS)
def test_a_transform_its_inverse_and_its_slope(text):
    (f, lower, upper), link, r = TRANSFORMS[text], parse_transform(text, "a"), np.linspace(-3, 3, 7)
    slope = (f(r + 1e-6) - f(r - 1e-6)) / 2e-6
    assert_allclose([link.lower, link.upper], [lower, upper], atol=1e-15)
    assert_allclose([link.natural(r), link.linked(f(r)), link.slope(r) + 0 * r], [f(r), r, slope], rtol=1e-6, atol=1e-9)

    tape = ScalarTape(8)  # the same on a tape: sum(c - x f(r)) + log |f'(x)|
    row, x = tape.input(0, 7), tape.input(7)
    out = tape.place(total(less_products(np.arange(7.0), [x], [link.natural(row)]), 7) + link.log_slope(x))
    tape.close()
    assert_allclose(tape.forward(np.append(r, 0.5))[out], 21 - 0.5 * f(r).sum() + link.log_slope(0.5))
    bend = (link.log_slope(0.5 + 1e-6) - link.log_slope(0.5 - 1e-6)) / 2e-6
    assert_allclose(
        tape.backward(np.array([out]), np.ones(1)), [*-0.5 * slope, bend - f(r).sum()], rtol=1e-6, atol=1e-8
    )


@pytest.mark.parametrize(
    "text", ["raw ** 2", "log(raw)", "1 / raw", "raw + raw", "param", "3", "0 * raw", "sin(raw)", "[1, 2] * raw"]
)
def test_what_is_no_transform(text):
    with pytest.raises(ps.SpecificationError, match="transform of 'a'.*Mention 'raw' once"):
        ps.Parameter("a", transform=text)
