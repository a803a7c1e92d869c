"""The runs whose states are stored here, one folder for each format version.

To store a release, install it and run `python tests/stored/runs.py tests/stored/VERSION`.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import aim_jax

NAMES = "velocity acceleration displacement quasi_newton hessian_gradient multisecant krylov"
TERMS = {name: name for name in NAMES.split()} | {
    "limited": aim_jax.inertia.multisecant(memory=3),
    "custom": aim_jax.inertia.custom(lambda now, x0: (now.params - x0, x0), init=lambda x: x),
}
BOXED = {"bounds": (-2.0, [0.5, 2.0, 2.0]), "l1": 0.01}
START = np.array([-1.2, 1.0, 0.3])


def valley(x):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def optimizers(version):
    found = {name: aim_jax.aim(term) for name, term in TERMS.items()}
    if version >= 2:
        boxed = "multisecant", "limited", "hessian_gradient"
        found |= {f"boxed_{name}": aim_jax.aim(TERMS[name], **BOXED) for name in boxed}
    if version >= 3:
        found["minibatch"] = aim_jax.aim_minibatch()
    return found


def fresh(optimizer):
    return {"params": jnp.array(START), "state": optimizer.init(jnp.array(START))}


def five_steps(optimizer, run):
    def step(_, run):
        params, state = run["params"], run["state"]
        if optax.tree.get(state, "value") is None:  # a minibatch optimizer keeps none
            value, grad = jax.value_and_grad(valley)(params)
        else:
            value, grad = aim_jax.value_and_grad_from_state(valley)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=valley
        )
        return {"params": params + updates, "state": state}

    return jax.lax.fori_loop(0, 5, step, run)


def results(version):
    found = {"solution": aim_jax.solve(valley, START, history="params", max_steps=5, gtol=1e-9)}
    if version >= 2:
        t, y = np.arange(5.0), np.array([[0.9, 3.1, 5.1, 6.9, 9.2], [1, 0.5, 0.2, -1, -1.1]])
        found["fit"] = aim_jax.least_squares(
            lambda p, y: p["slope"] * t + p["offset"] - y,
            {"slope": 1.0, "offset": 0.0},
            (y,),
            bounds=(0, None),
            in_axes=(None, 0),
        )
    if version >= 3:
        line, start = lambda p, t: p["slope"] * t + p["offset"], {"slope": 1.0, "offset": 1.0}
        found["curves"] = aim_jax.fit_curves(line, start, t, np.stack([y, y]), fixed=["offset"])
        nll = lambda rate, waits: jnp.sum(rate * waits - jnp.log(rate))
        found["likelihood"] = aim_jax.maximum_likelihood(nll, 1.0, (y[0],))
    return found


def leaves(tree):
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree)}


def store(folder):
    each = optimizers(int(folder.name)).items()
    runs = {name: five_steps(optimizer, fresh(optimizer)) for name, optimizer in each}
    later = {name: five_steps(optimizer, runs[name])["params"] for name, optimizer in each}
    stored = {"runs": runs} | results(int(folder.name))
    folder.mkdir()
    (folder / "stored.pickle").write_bytes(pickle.dumps(stored))
    np.savez_compressed(folder / "leaves.npz", **leaves(stored))
    np.savez_compressed(folder / "five_steps_later.npz", **later)
    with tempfile.TemporaryDirectory() as scratch:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(Path(scratch, "orbax"), stored)
        Path(scratch, "orbax", "commit_success.txt").write_text("")  # it names the scratch folder
        shutil.make_archive(folder / "orbax", "zip", Path(scratch, "orbax"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store(Path(sys.argv[1]))
