"""The hints to a CPU's compiler, which may change the speed but never the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

from aim_jax import solve
from aim_jax._base import internals
from aim_jax._cpu import compiler, kernels
from tests.helpers import assert_close, bowl

pytestmark = [
    pytest.mark.usefixtures("on_cpu"),
    pytest.mark.skipif(not compiler.FUSES_LOOPS, reason="this JAX gets no hints"),
]
HINT = "xla_cpu_small_call"
TARGETS = np.linspace(1, 2, 8)


def logarithms(targets, **options):
    fun = lambda x, target: jnp.exp(x) - target * x
    return solve(fun, 0.0, (targets,), in_axes=(None, 0), **options).params


def loops_outside_kernels(program, *args):
    """Count the loops of the compiled program that XLA's runtime turns one kernel at a time."""
    lines = jax.jit(program).lower(*args).compile().as_text().splitlines()
    entry = lines[next(k for k, line in enumerate(lines) if line.startswith("ENTRY")) :]
    return sum(" while(" in line for line in entry)


@pytest.mark.parametrize(
    ("shapes", "summed"),
    [
        (((3, 4), (4, 5)), ((1,), (0,))),
        (((4, 5), (3, 4)), ((0,), (1,))),
        (((2, 3, 4), (4, 2, 5)), ((0, 2), (1, 0))),
        (((2, 4, 3), (7, 4)), ((1,), (1,))),
        (((3,), (2, 2)), ((), ())),
    ],
)
def test_a_small_product_by_vectors_is_the_dense_one(shapes, summed):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=shape) for shape in shapes)
    graph, _ = internals.traced(lambda: lax.dot_general(a, b, (summed, ((), ()))))
    fused = kernels.with_fused_loops(graph)
    assert any(map(kernels.is_small_product, graph.walk()))
    assert not any(map(kernels.is_small_product, fused.walk()))
    assert_close(fused()[0], np.tensordot(a, b, summed), atol=1e-14)


def test_a_small_product_keeps_its_algorithm():
    a = np.full((3, 3), 1 + 2.0**-12, "float32")  # bfloat16 rounds this to 1
    graph, _ = internals.traced(lambda a=a: jnp.matmul(a, a, precision="BF16_BF16_F32"))
    np.testing.assert_array_equal(jax.jit(kernels.with_fused_loops(graph).__call__)()[0], 3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
@pytest.mark.parametrize("columns", [(), (2,)], ids=["vector", "matrix"])
def test_small_products_may_be_sharded(kind, columns):
    rng = np.random.default_rng(0)
    design, seen = rng.normal(size=(16, 4)), rng.normal(size=(16, *columns))
    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], "rows", (jax.sharding.AxisType[kind],))
    fun = lambda x, design, seen: jnp.sum((design @ x - seen) ** 2)
    args = jax.device_put((design, seen), jax.NamedSharding(mesh, jax.P("rows")))
    with jax.set_mesh(mesh):
        solution = jax.jit(lambda args: solve(fun, np.zeros((4, *columns)), args))(args)
    assert solution.converged
    assert_close(solution.params, np.linalg.lstsq(design, seen)[0], atol=1e-9)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("gtol", "lanes"), [(1e-9, None), (None, None), (1e-9, 64)])
def test_a_jitted_batch_is_one_kernel_unless_it_is_in_lanes(gtol, lanes):
    def program(rows):
        fun = lambda x, row: jnp.sum((jnp.exp(x @ x.T) - row) ** 2) + jnp.sum(x**2)
        return solve(fun, jnp.ones((3, 2)), (rows,), in_axes=(None, 0), gtol=gtol, lanes=lanes)

    assert (loops_outside_kernels(program, np.ones((4096, 3, 3))) == 0) == (lanes is None)


@pytest.mark.slow
def test_only_a_cpu_gets_the_hint():
    def lowered_for(platform):
        program = jax.jit(lambda x: logarithms(x, gtol=1e-9))
        return jax.export.export(program, platforms=[platform])(TARGETS)

    exported = lowered_for("cpu")
    assert HINT in exported.mlir_module() and HINT not in lowered_for("cuda").mlir_module()
    assert_close(exported.call(TARGETS), np.log(TARGETS), atol=1e-8)


@pytest.mark.slow
def test_the_hint_survives_transformations():
    fit, rows = lambda x: logarithms(x, gtol=1e-10), TARGETS.reshape(2, 4)
    assert_close(jax.vmap(fit)(rows), np.log(rows), atol=1e-9)
    assert_close(jax.grad(lambda x: fit(x).sum())(TARGETS), 1 / TARGETS)
    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], "rows")
    spread = jax.shard_map(fit, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    assert_close(jax.jit(spread)(TARGETS), np.log(TARGETS), atol=1e-9)


@pytest.mark.slow
def test_checkify_sees_into_a_kernel():
    def program(indices):
        fun = lambda x, index: bowl(x, jnp.asarray(TARGETS)[index])
        return solve(fun, jnp.zeros(2), (indices,), in_axes=(None, 0), gtol=1e-9).params

    checked = jax.jit(checkify.checkify(program, checkify.index_checks))
    error, params = checked(np.array([0, 7]))
    assert error.get() is None
    assert_close(params, [[1, 1], [2, 2]], atol=1e-8)
    assert "out-of-bounds" in checked(np.array([0, 8]))[0].get()


@pytest.mark.slow
@pytest.mark.parametrize(
    "unfused",
    [
        lambda x: jnp.sort(x),
        lambda x: jnp.fft.ifft(jnp.fft.fft(x)).real,
        lambda x: jnp.linalg.solve(jnp.eye(3), x),
        lambda x: jax.debug.callback(lambda: None) or x,
    ],
    ids=["sort", "fft", "lapack", "callback"],
)
def test_what_cannot_be_one_kernel_gets_no_hint(unfused):
    program = jax.jit(lambda c: solve(lambda x: bowl(unfused(x), c), jnp.arange(3.0), gtol=1e-9))
    assert HINT not in program.lower(0.5).as_text()
    assert_close(program(0.5).params, 0.5, atol=1e-8)


@pytest.mark.slow
def test_a_long_objective_gets_no_kernel_of_its_own_and_is_optimized_once():
    centres = np.linspace(1, 2, compiler.LONG_EQUATIONS // 2)

    def program(shift):
        return solve(lambda x: sum(jnp.square(x - shift - centre) for centre in centres), 0.0)

    lowered = jax.jit(program).lower(1.0)
    assert HINT not in lowered.as_text() and "xla_late" in lowered.as_text().lower()
    solution = lowered.compile()(1.0)
    assert solution.converged
    assert_close(solution.params, 2.5)
