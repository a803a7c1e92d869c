"""`python -m benchmarks.minibatches`: held-out loss at equal numbers of gradients."""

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
from benchmarks import networks
from benchmarks.measure import print_table

ADAM_RATES = 1e-3, 3e-3, 1e-2, 3e-2
GRADIENTS, SEEDS = 3000, (0, 1, 2)


class Run(NamedTuple):
    loss: float  # the mean over the seeds
    seconds: float
    state_bytes: int
    scratch_bytes: int


def _trainer(task: networks.Task, make: Callable[[Any], Any]) -> Any:
    def train(seed: Any, rate: Any) -> Any:
        optimizer, key = make(rate), jax.random.key(seed)

        def value_fn(params: Any, batch: Any) -> Any:
            return task.loss(params, batch)

        def step(now: Any) -> Any:
            count, params, state = now
            rows = jax.random.randint(
                jax.random.fold_in(key, count), (task.batch_size,), 0, len(task.train[0])
            )
            batch = [x[rows] for x in task.train]
            value, grad = jax.value_and_grad(value_fn)(params, batch)
            updates, state = optax.with_extra_args_support(optimizer).update(
                grad, state, params, value=value, grad=grad, value_fn=value_fn, batch=batch
            )
            return count + 1, optax.apply_updates(params, updates), state

        def has_budget(now: Any) -> Any:
            return now[0] + 2 * optax.tree.get(now[2], "num_hvps", 0) < GRADIENTS

        params = task.init(key)
        _, params, state = jax.lax.while_loop(has_budget, step, (0, params, optimizer.init(params)))
        return task.loss(params, task.held_out), state

    return jax.jit(train).lower(0, 0.0).compile()


def _run(train: Any, rate: float = 0.0) -> Run:
    began = time.perf_counter()
    results = jax.block_until_ready([train(seed, rate) for seed in SEEDS])
    seconds, scratch = time.perf_counter() - began, train.memory_analysis().temp_size_in_bytes
    loss = np.mean([jnp.nan_to_num(loss, nan=jnp.inf) for loss, _ in results])
    return Run(float(loss), seconds, num_bytes(results[0][1]), scratch)


def _row(make: Callable[[], networks.Task]) -> list[Any]:
    trainer = functools.partial(_trainer, task := make())
    ours = _run(trainer(lambda _: aim_jax.aim_minibatch()))
    prodigy, adam = _run(trainer(lambda _: optax.contrib.prodigy())), trainer(optax.adam)
    best, rate = min((_run(adam, rate), rate) for rate in ADAM_RATES)
    ratios = (
        ours.loss / min(best.loss, prodigy.loss),
        *(x / y for x, y in zip(ours[1:], best[1:], strict=True)),
    )
    losses = f"{ours.loss:.4g}", f"{prodigy.loss:.4g}", f"{best.loss:.4g} at {rate:g}"
    return [make.__name__, task.batch_size, *losses, *(f"{x:.2f}" for x in ratios)]


def main() -> None:
    groups = {"tuned": networks.TUNED_ON, "others": networks.REPORTED_ON}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.minibatches", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    header = ["task", "batch", "ours", "Prodigy", "best Adam", "ours over the better"]
    header += ["time over Adam's", "state", "scratch memory"]
    for name in parser.parse_args().only:
        print_table(f"Held-out loss: {name}", header, map(_row, groups[name]))


if __name__ == "__main__":
    main()
