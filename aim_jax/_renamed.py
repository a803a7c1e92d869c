"""Pickles name a class by its module, so the modules that releases have stored keep answering."""

import importlib
import sys

RENAMED = {
    "aim_jax._direction": "aim_jax._step.direction",
    "aim_jax._solution": "aim_jax._results.solution",
    "aim_jax._transform": "aim_jax._optax.states",
}

sys.modules.update({old: importlib.import_module(new) for old, new in RENAMED.items()})
