"""What leans on JAX's internals. These fail when a rewrite stops applying."""

import ast
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import checkify, io_callback, sparse

import aim_jax
from aim_jax._base import graphs, internals
from aim_jax._base.internals.rewrites import with_scalar_tests
from aim_jax._cpu.sums import as_products
from aim_jax._traces import constants, tracing


def primitives(function, *args):
    names = set()
    graphs.contains(internals.traced(function, *args)[0], lambda eqn: names.add(eqn.name))
    return names


MODULES = "jax.core", "jax._src", "jax.extend", "jax.interpreters"
ATTRIBUTES = {"jaxpr", "eqns", "invars", "outvars", "constvars", "consts", "primitive", "aval"}


def readings(source):
    """Yield each place where the source reads JAX's internals."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [prefix + alias.name for alias in node.names]
        if isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
            if node.attr in ATTRIBUTES or names[0].endswith(("eqn.params", "make_jaxpr")):
                yield names[0]
        yield from (name for name in names if name.startswith(MODULES))


def test_only_one_folder_reads_jaxs_internals():
    files = Path(aim_jax.__file__).parent.rglob("*.py")
    assert {x.parent.name for x in files if any(readings(x.read_text()))} == {"internals"}
    for line in "from jax import core", "jax.core.Tracer", "x.jaxpr", "eqn.params['y']":
        assert any(readings(line))


def test_every_primitive_that_we_list_is_in_this_jax():
    def library_calls(x):
        matrix = sparse.BCOO.fromdense(x, nse=2)
        like = jax.ShapeDtypeStruct((), x.dtype)
        jax.debug.print("")
        return (
            matrix @ x,
            sparse.BCSR.fromdense(x, nse=2) @ x,
            jax.pure_callback(np.sum, like, x),
            io_callback(np.sum, like, x),
            jax.ffi.ffi_call("any", like)(x),
            lax.custom_linear_solve(lambda y: y, checkpoint_name(x, "any"), lambda _, y: y),
            lax.linalg.geqrf(x) if hasattr(lax.linalg, "geqrf") else jnp.linalg.qr(x, "raw"),
            jnp.fft.fft(jnp.log(x)),
        )

    found = [*vars(lax).values(), *vars(lax.linalg).values()]
    names = {x.name for x in found if isinstance(x, jax.extend.core.Primitive)}
    names |= primitives(library_calls, np.eye(2))
    assert names >= internals.ELEMENTWISE | internals.LINEAR | constants.ROOTS
    assert names >= {internals.LABEL, internals.LINEAR_SOLVE}
    assert all(any(name.startswith(prefix) for name in names) for prefix in internals.UNFUSED)


def test_primitives_have_the_names_and_the_bodies_that_we_look_for():
    reverse = jax.custom_vjp(jnp.sin)
    reverse.defvjp(lambda x: (jnp.sin(x), x), lambda x, dy: (dy * jnp.cos(x),))

    def everything(x):
        x = lax.while_loop(lambda x: x < 1, jax.nn.relu, reverse(jax.jit(jnp.exp)(x)))
        x = jax.checkpoint(jnp.sin)(x)
        return lax.cond(x > 0, lambda: lax.map(jnp.cos, x[None])[0], lambda: x)

    assert {*internals.BODIES, *internals.RULES} <= primitives(everything, 1.0)
    for eqn in jax.make_jaxpr(everything)(1.0).eqns:
        assert internals.BODIES.get(eqn.primitive.name) in (None, *eqn.params)


def test_another_thread_takes_on_every_setting_that_we_list():
    changed = {"default_device": jax.devices("cpu")[1], "default_matmul_precision": "bfloat16"}
    changed |= {"numpy_dtype_promotion": "strict", "numpy_rank_promotion": "raise"}
    changed |= {"default_prng_impl": "rbg"}
    for name in internals.THREAD_SETTINGS:
        read = functools.partial(getattr, jax.config, f"jax_{name}")
        value = changed.get(name, not read())
        with getattr(jax, name)(value):
            carried = internals.ThreadSettings().around(read)
        assert read() != value and carried() == value


def test_eagerness_and_settings_are_seen():
    seen = []
    jax.jit(lambda: seen.append(internals.is_eager()))()
    assert internals.is_eager() and seen == [False]
    plain = internals.settings()
    with jax.default_matmul_precision("highest"):
        assert internals.settings() != plain
    assert internals.settings() == plain


@pytest.mark.parametrize(
    ("function", "at", "slope"),
    [
        (lambda c: 1e-25 * c**-1, 1e-25, -1e25),
        (lambda c: jnp.sqrt(c * np.arange(2.0)).sum(), 4, 0.25),
    ],
    ids=["quotients", "roots at zero"],
)
def test_our_rules_replace_those_of_jax(function, at, slope, x64_off):
    at = jnp.float32(at)
    trace, constants = tracing.trace(lambda x: function(*x), [jax.typeof(at)], 1)
    assert not np.isfinite(jax.grad(function)(at))
    np.testing.assert_allclose(jax.grad(lambda x: trace([x, *constants]))(at), slope, rtol=1e-5)


def test_long_sums_become_products():
    assert primitives(as_products(lambda x: x.sum(1)), np.ones((3, 64))) >= {"dot_general"}


def test_a_batched_loop_gets_one_test_and_keeps_its_results():
    def doubled(x, limit):
        return lax.while_loop(
            lambda now: now[0] < limit, lambda now: (2 * now[0], now[1] + 1), (x, 0)
        )

    inputs = jnp.array([1.0, 3.0, 50.0]), jnp.array([8.0, 100.0, 5.0])
    graph = with_scalar_tests(internals.traced(jax.jit(jax.vmap(doubled)), *inputs)[0])
    np.testing.assert_array_equal(graph(*inputs), [[8, 192, 50], [3, 6, 0]])
    assert jax.eval_shape(checkify.checkify(graph), *inputs)
