"""Sharding on four simulated devices, two real processes, and lowering for accelerators."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import aim_jax
from aim_jax import solve
from tests.conftest import QUICK_COMPILER
from tests.helpers import ALL_FORMS, LIMITED, assert_close, bowl, descend, form_name, last

COLLECTIVES = r"all-reduce|all-gather|all-to-all|collective-permute"
both_axis_types = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def make_mesh(kind, shape=(4,), names=("x",)):
    return jax.make_mesh(shape, names, (kind,) * len(shape), devices=jax.devices("cpu"))


def centred(centres, **options):
    return solve(bowl, np.zeros(3), (centres,), in_axes=(None, 0), lanes=2, **options)


@pytest.mark.slow
@both_axis_types
def test_a_sharded_batch_is_solved_where_it_lies(kind):
    sharding = NamedSharding(make_mesh(kind, (2, 2), ("x", "y")), P(("x", "y")))
    centres = jax.device_put(np.arange(36.0).reshape(12, 3), sharding)
    solution = centred(centres)
    assert_close(solution.params, centres, atol=1e-12)
    assert solution.params.sharding.is_equivalent_to(sharding, 2)
    # Under jit, only an explicit sharding can be seen.
    devices = sharding.mesh if kind == AxisType.Auto else None
    program = jax.jit(lambda x: centred(x, devices=devices)).lower(centres).compile()
    assert not re.search(COLLECTIVES, program.as_text())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("size", [3, 13])
def test_a_plain_batch_is_spread_whether_divisible_or_not(size):
    centres = np.linspace(1, 2, size)
    spread, plain = (centred(centres, devices=x) for x in (jax.devices("cpu"), None))
    assert len(spread.params.sharding.device_set) == 4
    assert_close(spread.params, plain.params)


@pytest.mark.slow
def test_derivatives_across_devices():
    def total(own, shared):
        solution = solve(
            lambda x, own: bowl(x, own * shared),
            0.0,
            (own,),
            in_axes=(None, 0),
            devices=jax.devices(),
        )
        return solution.params.sum()

    own = jnp.arange(6.0)
    assert_close(jax.grad(total, (0, 1))(own, 2.0), (np.full(6, 2.0), 15.0))


@pytest.mark.slow
@both_axis_types
@pytest.mark.parametrize("term", ["auto", LIMITED, "krylov"], ids=form_name)
def test_one_large_problem_keeps_its_sharding(kind, term):
    mesh = make_mesh(kind)
    sharding = NamedSharding(mesh, P("x"))
    x0, centre = jax.device_put((np.zeros(40), np.linspace(1, 2, 40)), sharding)

    def fun(x, centre):
        return jnp.sum(centre * jnp.cosh(x - centre))

    with jax.set_mesh(mesh):
        solution = solve(fun, x0, (centre,), inertia=term)
        loop = jax.jit(lambda x, c: last(descend(aim_jax.aim(term), lambda x: fun(x, c), x, 40)))
        params, state = loop(x0, centre)
    assert_close((solution.params, params), (centre, centre))
    large = [x for x in jax.tree.leaves((solution, params, state)) if x.shape[-1:] == (40,)]
    assert all(not x.sharding.is_fully_replicated for x in large if x.shape != (40, 40))


@pytest.mark.mostly_slow
@both_axis_types
def test_sharded_data_with_replicated_parameters(kind):
    mesh = make_mesh(kind)
    rows = jax.device_put(np.arange(24.0).reshape(8, 3), NamedSharding(mesh, P("x")))
    solution = solve(lambda x, rows: jnp.sum((rows - x) ** 2), np.zeros(3), (rows,))
    assert_close(solution.params, np.asarray(rows).mean(0))


@pytest.mark.slow
@pytest.mark.parametrize("term", ["auto", "krylov"])
def test_inside_the_users_shard_map(term):
    def local(centres):
        one = solve(bowl, jnp.zeros(2), (centres[0],), inertia=term).params[0]
        many = solve(bowl, jnp.zeros(2), (centres,), in_axes=(None, 0), inertia=term, lanes=2)
        pooled = solve(lambda x: jax.lax.psum(jnp.sum((x - centres) ** 2), "x"), 0.0, inertia=term)
        return one[None], many.params[:, 0], pooled.params

    specs = {"in_specs": P("x"), "out_specs": (P("x"), P("x"), P())}
    centres = np.arange(1.0, 13.0)
    results = jax.jit(jax.shard_map(local, mesh=make_mesh(AxisType.Auto), **specs))(centres)
    assert_close(results, (centres[::3], centres, centres.mean()))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
def test_lowers_for_cuda_and_tpu_in_pure_float32(term):
    def program(x0, centres):
        batch = solve(bowl, x0[:3], (centres,), in_axes=(None, 0), inertia=term, lanes=2)
        single = solve(bowl, x0, inertia=term, gtol=1e-4, history=True)
        return batch, single, descend(aim_jax.aim(term), bowl, x0, 2)

    arguments = np.zeros(40, "float32"), np.ones(5, "float32")
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(
            *arguments
        ).mlir_module()
    assert "while" in text and not re.search("custom_call|callback|infeed|outfeed|xf64|<f64", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_two_processes():
    """The documented recipe, inside a network namespace that has loopback only."""
    isolate = ["unshare", "--net", "--map-root-user", "sh", "-c"]
    if not (shutil.which("unshare") and shutil.which("ip")):
        pytest.skip("making a network namespace needs unshare and ip")
    trial = subprocess.run([*isolate, "ip link set lo up"], capture_output=True, text=True)
    if trial.returncode:
        pytest.skip(f"no network namespace can be made here: {trial.stderr.strip()}")
    page = (Path(__file__).parents[2] / "docs" / "batches.md").read_text()
    (recipe,) = re.findall(r"```python\n(# hosts\.py.*?)```", page, re.S)
    host = 'timeout 200 "$0" -c "$1" 127.0.0.1:7631 2'
    script = f"export XLA_FLAGS='{QUICK_COMPILER}'; ip link set lo up; "
    script += f"{host} 0 & {host} 1 && wait $!"
    result = subprocess.run(
        [*isolate, script, sys.executable, recipe], capture_output=True, text=True, timeout=220
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("1000 of 1000 converged, largest error 0.0000") == 2


@pytest.mark.parametrize("case", ["sharded elsewhere", "committed data", "committed start"])
def test_arrays_that_lie_on_other_devices_are_moved(case):
    first, sharded = jax.devices()[0], NamedSharding(make_mesh(AxisType.Auto), P("x"))
    x0, placement, devices = {
        "sharded elsewhere": (np.zeros(3), sharded, jax.devices()[:2]),
        "committed data": (np.zeros(3), first, jax.devices()),
        "committed start": (jax.device_put(np.zeros(3), first), sharded, None),
    }[case]
    centres = jax.device_put(np.arange(8.0), placement)
    got = solve(bowl, x0, (centres,), in_axes=(None, 0), devices=devices, gtol=1e-9)
    assert_close(got.params[:, 0], np.arange(8), atol=1e-8)
