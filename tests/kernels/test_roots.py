import jax
import jax.numpy as jnp
import numpy as np

from rsjax.kernels.roots import Start, find_root, rough_root


def cube_root(a):
    return find_root(lambda x: x**3 - a, jnp.zeros_like(a), 10.0)


def test_roots_are_exact_at_the_ends_and_nan_outside_the_bracket():
    a = np.array([0.0, 1e-3, 2.0, 1000.0, 1001.0, -1.0, np.nan])
    expected = np.where((a >= 0) & (a <= 1000), np.cbrt(a), np.nan)
    np.testing.assert_allclose(jax.jit(cube_root)(a), expected, rtol=1e-14)


def test_first_and_second_derivatives_are_those_of_the_closed_form():
    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(cube_root))))
    a = np.array([0.5, 8.0])
    first, second = both(a)
    np.testing.assert_allclose(first, a ** (-2 / 3) / 3, rtol=1e-12)
    np.testing.assert_allclose(second, -2 * a ** (-5 / 3) / 9, rtol=1e-12)


def test_a_start_from_which_newton_diverges_still_converges():
    root = jax.jit(lambda: find_root(lambda x: -jnp.arctan(x - 1), -50.0, 80.0, 30.0))()
    np.testing.assert_allclose(root, 1.0, rtol=1e-14)


def test_rounding_in_the_function_does_not_set_off_a_bisection():
    levels = np.exp(-0.5 * np.linspace(0.001, 0.05, 2000))
    calls = []

    def excess(rate):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.exp(-0.5 * rate) * 1.1 - 1.1 * levels

    roots = jax.jit(lambda: find_root(excess, -10.0, 10.0, np.zeros(2000)))()
    np.testing.assert_allclose(roots, np.linspace(0.001, 0.05, 2000), rtol=0, atol=1e-15)
    jax.effects_barrier()
    assert len(calls) < 12


def test_a_rough_search_measures_the_slope_even_from_a_start_near_the_root():
    found = rough_root(lambda x: jnp.expm1(3 * (x - 1e-5)), Start(0.0, 7.0), -1.0, 1.0, 1e-4)
    np.testing.assert_allclose(found, (1e-5, 3.0), rtol=1e-3)
