"""`python -m benchmarks.minibatches`: losses at equal numbers of gradients."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import aim_jax
from aim_jax._base.trees import num_bytes
from benchmarks import awkward, networks
from benchmarks.measure import print_table

ADAM_RATES = 1e-3, 3e-3, 1e-2, 3e-2
GRADIENTS, CHECKPOINTS, SEEDS = 3000, 10, (0, 1, 2)
MEASUREMENT = 3  # gradients: two for a Hessian product, and one for the difference that checks it
FIRST_SEARCH = 16  # gradients, at most
MAX_ROWS = 8000  # on which the training loss is measured


class Run(NamedTuple):
    training: float  # the last loss; like the next, a mean over the seeds
    held_out: float  # the best of the checkpoints
    seconds: float
    state_bytes: int
    scratch_bytes: int


def _gradients_spent(count: Any, state: Any) -> Any:
    measurements = optax.tree.get(state, "num_hvps")
    return count if measurements is None else count + MEASUREMENT * measurements + FIRST_SEARCH


def _trainer(task: networks.Task, make: Callable[[Any], Any]) -> Any:
    """A compiled function of a seed and a rate, which gives the checkpoints and the last state."""

    def value_fn(params: Any, batch: Any, key: Any) -> Any:
        return task.surrogate(params, batch, key) if task.surrogate else task.loss(params, batch)

    def train(seed: Any, rate: Any) -> Any:
        optimizer, key = optax.with_extra_args_support(make(rate)), jax.random.key(seed)
        if task.frozen is not None:
            optimizer = optax.chain(optax.freeze(task.frozen), optimizer)

        def step(now: Any) -> Any:
            count, params, state = now
            own = jax.random.fold_in(key, count)
            rows = jax.random.randint(own, (task.batch_size,), 0, len(task.train[0]))
            given = {"batch": [x[rows] for x in task.train], "key": jax.random.fold_in(own, 0)}
            value, grad = jax.value_and_grad(value_fn)(params, **given)
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=value_fn, **given
            )
            return count + 1, optax.apply_updates(params, updates), state

        def until(now: Any, budget: Any) -> Any:
            now = jax.lax.while_loop(lambda x: _gradients_spent(x[0], x[2]) < budget, step, now)
            return now, now[1]

        params, budgets = task.init(key), GRADIENTS // CHECKPOINTS * np.arange(1, CHECKPOINTS + 1)
        last, checkpoints = jax.lax.scan(until, (0, params, optimizer.init(params)), budgets)
        return checkpoints, last[2]

    return jax.jit(train).lower(0, 0.0).compile()


def _judge(task: networks.Task) -> Any:
    """A function from the checkpoints to the last training loss and the best held-out loss."""
    train = [x[:: -(-len(x) // MAX_ROWS)] for x in task.train]

    def losses(checkpoints: Any) -> Any:
        last = jax.tree.map(lambda x: x[-1], checkpoints)
        held_out = jax.lax.map(lambda params: task.loss(params, task.held_out), checkpoints)
        return jnp.nan_to_num(jnp.stack([task.loss(last, train), jnp.nanmin(held_out)]), nan=np.inf)

    return jax.jit(losses)


def _run(train: Any, judge: Any, rate: float = 0.0) -> Run:
    began = time.perf_counter()
    results = jax.block_until_ready([train(seed, rate) for seed in SEEDS])
    seconds, scratch = time.perf_counter() - began, train.memory_analysis().temp_size_in_bytes
    training, held_out = np.mean([judge(checkpoints) for checkpoints, _ in results], axis=0)
    return Run(float(training), float(held_out), seconds, num_bytes(results[0][1]), scratch)


def _row(make: Callable[[], networks.Task]) -> list[Any]:
    task = make()
    trainer, judge = functools.partial(_trainer, task), _judge(task)
    ours = _run(trainer(lambda _: aim_jax.aim_minibatch()), judge)
    adam = trainer(optax.adam)
    peers = {f"Adam {rate:g}": _run(adam, judge, rate) for rate in ADAM_RATES}
    costs = np.divide(ours[2:], np.median([run[2:] for run in peers.values()], axis=0))
    peers["Prodigy"] = _run(trainer(lambda _: optax.contrib.prodigy()), judge)
    row: list[Any] = [make.__name__, task.batch_size]
    for column in range(2):
        least, name = min((run[column], name) for name, run in peers.items())
        row += [f"{ours[column]:.4g}", name, f"{ours[column] / least:.2f}" if least else "-"]
    return row + [f"{x:.2f}" for x in costs]


def main() -> None:
    groups = {"networks": networks.TASKS, "awkward": awkward.TASKS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.minibatches", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    header = ["task", "batch", "last training loss", "best peer", "ours over it"]
    header += ["best held-out loss", "best peer", "ours over it"]
    header += ["time over Adam's", "state", "scratch memory"]
    for name in parser.parse_args().only:
        print_table(f"Minibatches: {name}", header, map(_row, groups[name]))


if __name__ == "__main__":
    main()
