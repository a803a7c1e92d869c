"""The options that every public function passes on."""

import dataclasses
from typing import Any

from aim_jax._base.checks import check_choice, check_count, import_extra
from aim_jax._base.internals import is_tracer
from aim_jax._descent.method import Method


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the public functions that are not settings of the method."""

    in_axes: Any
    has_aux: bool
    differentiate_unconverged: bool
    history: bool | str
    progress: bool
    lanes: int | None
    devices: Any
    threads: int | None
    bounds: Any
    l1: Any
    fixed: Any = None
    start_name: str = "x0"

    def check(self, method: Method) -> None:
        check_choice("history", self.history, (False, True, "params"))
        if self.history and is_tracer(method.max_steps):
            raise TypeError("With history, max_steps sets a shape: pass it as a Python integer.")
        if self.progress:
            import_extra("tqdm.auto", "progress", "progress=True")
        for name in ("lanes", "threads"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        if self.in_axes is None and (self.devices is not None or self.lanes is not None):
            raise ValueError(
                "devices and lanes schedule a batch, so they need in_axes. To spread one large "
                "problem, shard its arrays with jax.device_put."
            )
