"""The solver's own arithmetic: on flat vectors, with no copies, and at the precision needed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import aim_jax
from aim_jax._base import graphs, internals
from aim_jax._base.layout import Layout
from tests.helpers import assert_close, bowl, descend, last


def by_solve(fun, x0):
    return aim_jax.solve(fun, x0, gtol=1e-8).params


def by_aim(fun, x0):
    return last(descend(aim_jax.aim(), fun, x0, 150))[0]


both_ways = pytest.mark.parametrize("minimise", [by_solve, by_aim])


def test_leaves_are_joined_by_dtype_and_split_again():
    tree = {"a": np.arange(6.0).reshape(2, 3), "b": np.float32([6, 7]), "c": np.float64(8)}
    types = jax.tree.map(jax.typeof, tree)
    wide, narrow = Layout(types).join(tree)
    assert list(wide) == [0, 1, 2, 3, 4, 5, 8] and list(narrow) == [6, 7]
    assert_close(Layout(types).split([wide, narrow]), tree)
    assert Layout(types, keeps_order=True).join(tree) is tree


@pytest.mark.slow
@both_ways
def test_the_shape_of_the_parameters_does_not_change_the_answer(minimise):
    centre = np.linspace(1, 2, 120)
    joined = lambda x: jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
    x0 = {"a": jnp.zeros((4, 5, 5)), "b": (jnp.zeros(19), jnp.zeros(()))}
    found = minimise(lambda x: bowl(joined(x), centre), x0)
    assert jax.tree.map(jnp.shape, found) == jax.tree.map(jnp.shape, x0)
    assert_close(joined(found), centre, atol=1e-7)


@both_ways
def test_a_further_leaf_adds_little_to_the_solvers_arithmetic(minimise):
    def length(num_leaves):
        # The unknowns are as many either way, since their number chooses the schedule.
        x0, equations = [jnp.zeros(264 // num_leaves)] * num_leaves, []
        trace = internals.traced(lambda x: minimise(lambda x: bowl(x[0]), x), x0)[0]
        graphs.contains(trace, equations.append)
        return len(equations)

    # Leaf by leaf, each would add hundreds of equations. `aim()` still stores its state by leaf.
    assert (length(22) - length(2)) / 20 < (5 if minimise is by_solve else 100)


def in_a_loop(fun, x0):
    """As `by_aim`, but with no record of each state, which would be a copy."""

    def step(_, now):
        value, grad = jax.value_and_grad(fun)(now[0])
        extra = {"value": value, "grad": grad, "value_fn": fun}
        updates, state = optimizer.update(grad, now[1], now[0], **extra)
        return optax.apply_updates(now[0], updates), state

    optimizer = aim_jax.aim()
    return jax.lax.fori_loop(0, 9, step, (x0, optimizer.init(x0)))


needs_barriers = pytest.mark.xfail(
    jax.__version_info__ < (0, 12), reason="XLA fuses across the barrier on a leaf of several axes"
)


@pytest.mark.usual_compiler
@pytest.mark.parametrize("minimise", [by_solve, pytest.param(in_a_loop, marks=needs_barriers)])
def test_the_remembered_pairs_are_not_copied_in_a_loop(minimise, on_cpu):
    text = jax.jit(lambda x: minimise(bowl, x)).lower(np.zeros((30, 20, 3))).compile().as_text()
    rest, entry = text.split("\nENTRY")
    # What the entry itself calls also runs once, as the call around a problem's one kernel does.
    once = re.findall(r" call\(.*to_apply=(%[^\s,]+)", entry)
    loops = "".join(x for x in rest.split("\n\n") if x.lstrip().partition(" ")[0] not in once)
    ring = r"= f64\[16,(?:1800|30,20,3)\]\S* "
    assert re.search(ring + r"dynamic-update-slice\(", loops)
    assert not re.search(ring + r"copy\(", loops)


@both_ways
def test_only_an_accelerator_is_asked_for_the_highest_precision(minimise, x64_off):
    program = jax.jit(lambda matrix: minimise(lambda x: bowl(matrix @ x), jnp.zeros(120)))
    for platform in ("cpu", "cuda"):
        exported = jax.export.export(program, platforms=[platform])(np.ones((7, 120), "float32"))
        products = re.findall(r"stablehlo.dot_general.*", exported.mlir_module())
        is_highest = ["HIGHEST" in line for line in products]
        # `aim()` leaves the objective as it is: two products in its search, and two in the loop.
        num_plain = len(products) if platform == "cpu" else 0 if minimise is by_solve else 4
        assert len(products) > 4 and is_highest.count(False) == num_plain
