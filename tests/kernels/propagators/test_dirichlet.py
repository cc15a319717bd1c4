import jax
import mpmath
import numpy as np
import pytest

from rsjax.kernels.propagators.dirichlet import exact_transform, taylor_transform

STAYS = 5
CASES = [
    [0.3],
    [0.0, 0.0],
    [0.7, 0.7 + 1e-13],
    [0.01, 5e4],
    [2.0, 2.0, 2.0, 2.0],
    [1.0, 1.0 + 1e-9, 1.0 - 1e-9],
    [0.1, 40.0, 0.1, 40.0, 0.1],
    [1e-3, 1e4, 1e-3 + 1e-8, 3.0],
    [-30.0, 2.0, 55.0, -29.999, 0.0],
    [60.0, 61.0, 59.5],
]


def padded(cases, stays=STAYS):
    rows = [case + case[-1:] * (stays - len(case)) for case in cases]
    return np.array(rows).T[..., None], np.array([len(case) - 1 for case in cases])


def divided_difference(exponents):
    """The transform from its definition, with ties broken far below float64's precision."""
    with mpmath.workdps(300):
        nodes = [mpmath.mpf(x) + n * mpmath.mpf(10) ** -30 for n, x in enumerate(exponents)]
        terms = (mpmath.exp(-x) / mpmath.fprod(y - x for y in nodes if y != x) for x in nodes)
        return mpmath.factorial(len(nodes) - 1) * mpmath.fsum(terms)


def derivative(case, *places):
    def bumped(case, places):
        if not places:
            return divided_difference(case)
        step = mpmath.mpf(10) ** -20
        up, down = ([x + s * (n == places[0]) for n, x in enumerate(case)] for s in (step, -step))
        return (bumped(up, places[1:]) - bumped(down, places[1:])) / (2 * step)

    with mpmath.workdps(300):
        return float(bumped([mpmath.mpf(x) for x in case], places))


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 2e-14), (np.float32, 1e-5)])
def test_exact_transform_keeps_its_digits_at_equal_close_and_distant_exponents(dtype, rtol):
    exponents, jumps = padded(CASES)
    exponents = exponents.astype(dtype)
    values = jax.jit(lambda x: exact_transform(x, jumps))(exponents)
    stored = [exponents[: m + 1, n, 0].tolist() for n, m in enumerate(jumps)]
    assert values.dtype == dtype
    np.testing.assert_allclose(values[:, 0], [derivative(case) for case in stored], rtol=rtol)


def test_one_switch_has_the_same_accuracy_in_closed_form():
    cases = [case for case in CASES if len(case) == 2]
    exponents, jumps = padded(cases, 2)
    values = jax.jit(lambda x: exact_transform(x, jumps))(exponents)
    np.testing.assert_allclose(values[:, 0], [derivative(case) for case in cases], rtol=1e-15)


def test_first_and_second_derivatives_are_as_accurate_as_the_value():
    exponents, jumps = padded(CASES)
    gradient = jax.grad(lambda x: exact_transform(x, jumps).sum())
    along_first = np.zeros_like(exponents)
    along_first[0] = 1
    first, second = jax.jit(lambda x: jax.jvp(gradient, (x,), (along_first,)))(exponents)
    for n, case in enumerate(CASES):
        padding = [0.0] * (STAYS - len(case))
        for found, places in ((first, ()), (second, (0,))):
            expected = [derivative(case, place, *places) for place in range(len(case))]
            np.testing.assert_allclose(found[:, n, 0], expected + padding, rtol=1e-13)


@pytest.mark.parametrize("order", [0, 2, 7])
def test_taylor_transform_is_the_taylor_polynomial_about_the_last_exponent(order):
    cases = [[0.3, -0.2, 0.5], [1.0, 0.1, 1.0, 0.4, 0.6]]
    exponents, jumps = padded(cases)
    values = jax.jit(lambda x: taylor_transform(x, jumps, order))(exponents)
    for case, value in zip(cases, values[:, 0], strict=True):

        def along_ray(scale, case=case):
            return divided_difference([case[-1] + scale * (x - case[-1]) for x in case])

        with mpmath.workdps(60):
            expected = mpmath.fsum(mpmath.taylor(along_ray, 0, order, method="step", h=1e-12))
        assert value == pytest.approx(float(expected), rel=1e-10)
