"""Kernels, against JAX's own evaluation of the same functions."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.compilation_cache import compilation_cache

import hivjax as hj
from hivjax.compiler.exponential import exp
from hivjax.compiler.kernels import Fused
from hivjax.compiler.programs import cpu_options, tuned_jit
from hivjax.compiler.runner import Runner
from hivjax.compiler.simplify import collect
from hivjax.execution.hardware import TILE, runner
from hivjax.solvers.pieces import Ramp, Tile, ode
from hivjax.solvers.steps import Span, fixed_step

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="kernels are for CPUs")
MIXING = np.arange(12.0).reshape(3, 4)


def arithmetic(y, p, t):
    a, b, c, d = y
    chosen = jnp.where((a > b) & ~(c >= d), jnp.abs(a - p[0]), jnp.clip(b, 0.8, 1.2))
    return [chosen, a**3 / jnp.maximum(c, t), jnp.floor(4 * d) * jnp.exp(-p[1] * a), 2.5 + 0 * a, p[0], t]


def arrays(y, p, t):
    v = jnp.stack(y)
    pairs = jnp.einsum("bi,bj->bji", v.reshape(2, 2), jnp.outer(p, p)[::-1])
    running = jnp.concatenate([jnp.cumsum(v), lax.cumsum(jnp.pad(v, 1), reverse=True)[1:4]])
    return [
        *(MIXING @ v),
        *(v[:3] @ MIXING),
        *pairs.ravel(),
        *running,
        pairs.sum(),
        v.max(),
        *pairs.prod(1)[0],
    ]


def branches(y, p, t):
    picked = lax.switch((3 * y[0]).astype(int) - 2, [lambda: y[1], lambda: y[2] * p[0], lambda: -y[3]])
    return [picked, lax.cond(t > 1, lambda: y[0], lambda: y[1]), jax.nn.relu(y[0] - 1)]


def curves(y, p, t):
    season = jnp.interp(t, jnp.array([0.0, 1, 2]), jnp.array([1.0, 3, 2])) * jnp.sin(t * p[0])
    return [season * y[0], p[0] ** p[1] * y[1], y[2], y[3]]


def saturation(y, p, t):
    return [y[0] ** p[0], jnp.log(y[1] + y[2]) * y[0], jnp.sort(jnp.stack(y))[1], jnp.sqrt(y[3])]


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))
KEY = jax.random.key(0)


def rarities(y, p, t):
    checked = eqx.error_if(y[1], y[1] < 0, "negative")
    wave = jnp.abs(1 + jnp.exp(1j * y[2])) + jnp.exp(y[2].astype(jnp.bfloat16)).astype(float)
    halved = lax.while_loop(lambda v: v > 0.1, lambda v: v / 2, y[0])
    return [doubled(y[0]), checked, wave, y[3] * jax.random.uniform(KEY), halved]


def too_long(y, p, t):
    return [(jnp.outer(jnp.arange(500) * y[0], jnp.stack(y[:2])) ** 2).sum(), *y[1:]]


def inputs(dtype):
    values = np.random.default_rng(0).uniform(0.5, 1.5, (6, TILE)).astype(dtype)
    return list(values[:4]), values[4:], np.dtype(dtype).type(0.7)


@pytest.mark.parametrize("run", [Fused(), Runner()], ids=["kernel", "arrays"])
@pytest.mark.parametrize("function", [arithmetic, arrays, branches, curves, saturation, rarities, too_long])
def test_a_runner_gives_what_vmap_does(function, run):
    found = tuned_jit(lambda y, *rest: run(function, run.pack(y), *rest).value)(*inputs(float))
    np.testing.assert_allclose(found, jax.jit(jax.vmap(function, (0, 1, None)))(*inputs(float)), rtol=1e-13)


@pytest.mark.parametrize("function", [arithmetic, arrays, branches, curves, saturation, rarities])
def test_collecting_terms_lets_every_kind_of_operation_through(function):
    def collected(y, p, t):
        return collect(lambda y: function(y, p, t), y)

    found, wanted = (jax.jit(jax.vmap(f, (0, 1, None)))(*inputs(float)) for f in (collected, function))
    np.testing.assert_allclose(found, wanted, rtol=1e-13)


@pytest.mark.parametrize(("function", "whole"), [(curves, True), (saturation, False), (too_long, False)])
def test_a_step_is_whole_only_if_short_and_plain_in_the_state(function, whole):
    found = jax.eval_shape(lambda y, *rest: Fused().whole(function, Fused().pack(y), *rest), *inputs(float))
    assert (found is not None) == whole


def test_a_float32_kernel_can_read_a_float64_table():
    def scaled(y, p, t):
        return [(jnp.interp(t, np.array([0.0, 1]), np.array([1.0, 3])) * y[0]).astype(t.dtype)]

    y, *rest = inputs(np.float32)
    (found,) = tuned_jit(lambda *given: Fused()(scaled, *given).value)(y, *rest)
    np.testing.assert_allclose(found, 2.4 * y[0], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exp_is_as_exact_as_numpys(dtype):
    limits = np.finfo(dtype)
    x = (
        np.random.default_rng(0)
        .uniform(np.log(limits.tiny) + 1, np.log(limits.max) - 1e-3, 10**5)
        .astype(dtype)
    )
    np.testing.assert_allclose(exp(x), np.exp(x.astype(float)), rtol=2 * limits.eps)
    edges = np.array([np.nan, np.inf, -np.inf, 0, 1e4, -1e4], dtype)
    np.testing.assert_array_equal(exp(edges), [np.nan, np.inf, 0, 1, np.inf, 0])


@pytest.fixture
def no_compile_cache():
    """A program that comes from the cache dumps no code."""
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_enable_compilation_cache", before)
    compilation_cache.reset_cache()


@pytest.mark.parametrize("name", ["media_treatment", "national"])
def test_a_step_is_vectorised_once_and_matches_the_plain_one(name, tmp_path, no_compile_cache):
    """A compiler that leaves a kernel scalar gives the same numbers, ten times more slowly."""
    model = hj.models.get(name)
    system, start = model.system, jnp.asarray(float(model.span[1] - 0.5))

    def steps(run, values, count):
        tile = Tile(system, values)
        controls = Ramp(jnp.full((len(system.controls), TILE), 0.5), None)
        term = ode(system, tile.piece(start, start + 0.1, 0), controls, tile.p)
        y = run.pack(tile.start())
        return lax.fori_loop(
            0, count, lambda _, y: fixed_step(run, y, term, Span(0.0, 1.0), compact=True), y
        ).value.x

    values = model.values[:, None] * np.linspace(0.99, 1.01, TILE)
    dump = {"xla_dump_to": str(tmp_path), "xla_dump_emitter_re": "llvm"}
    fused = runner(system, wide=False, on_cpu=True)
    found = jax.jit(steps, static_argnums=0, compiler_options=cpu_options() | dump)(fused, values, 2)
    np.testing.assert_allclose(found, jax.jit(steps, static_argnums=0)(Runner(), values, 2), rtol=1e-12)

    code = max((file.read_text() for file in tmp_path.glob("*with-opt.ll")), key=len)
    assert len(re.findall(r"= fmul (?:\w+ )*<\d+ x double>", code)) > 150
    # Two kernels and their unused branches make a table. An input spread to that shape would be a third.
    program = next(tmp_path.glob("*cpu_after_optimizations.txt")).read_text()
    assert 2 <= len(re.findall(r"= f64\[\d+(?:,\d+){2,}\]\S* fusion\(", program)) <= 4
