"""The calls of the sharding tests on a mesh of one device, as on a machine with one GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType

import aim_jax
from tests.helpers import assert_close, descend, last
from tests.run.test_modes import LINES, QUICK, START, T, Y, line, solved, squares


def pooled(mesh):
    own = lambda p, y: jax.lax.psum(squares(p, y), "x")
    return jax.shard_map(own, mesh=mesh, in_specs=(P(), P("x")), out_specs=P())


def large(y):
    return lambda x: jnp.sum(jnp.cosh(x - y)), jnp.zeros_like(y)


# Each is a function of the data, whose rows are sharded, and what it should give.
CALLS = {
    "a batch": (solved, LINES),
    "under jit": (jax.jit(solved), LINES),
    "closing over the mesh": (lambda y: solved(y, (0 * y).sum(0)), LINES),
    "under vmap": (lambda y: jax.vmap(solved, (None, 0))(y, np.arange(3.0))[1], LINES),
    "devices": (
        lambda y: (
            aim_jax.solve(
                squares, START, (y,), in_axes=(None, 0), devices=jax.devices()[:1], **QUICK
            ).params
        ),
        LINES,
    ),
    "a cube": (lambda y: aim_jax.fit_curves(line, START, T, y, **QUICK).params, LINES),
    "the default test": (lambda y: aim_jax.solve(squares, START, (y,)).params, LINES.mean(0)),
    "its own shard_map": (
        lambda y: aim_jax.solve(pooled(y.sharding.mesh), START, (y,), **QUICK).params,
        LINES.mean(0),
    ),
    "a history": (
        lambda y: aim_jax.solve(*large(y), history="params", max_steps=60, **QUICK).params,
        Y,
    ),
    "aim": (lambda y: last(descend(aim_jax.aim(), *large(y), 60))[0], Y),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
@pytest.mark.parametrize("is_set", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_a_mesh_of_one_device(name, is_set, kind):
    mesh, (call, wanted) = jax.make_mesh((1,), ("x",), (kind,)), CALLS[name]
    y = jax.device_put(Y, jax.NamedSharding(mesh, P("x", None)))
    with jax.set_mesh(mesh if is_set else None):
        assert_close(call(y), wanted, atol=1e-7)
