"""Saving seconds in a process that runs one command and ends. None of this is done to a caller's process."""

import contextlib
import gc
import importlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_SECONDS_TO_LOWER_A_KERNEL = 0.05  # a single operation takes far less

_own_process = threading.Event()


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Imports and tracing make a million lasting objects, which the collector would search over and over."""
    _own_process.set()
    gc.set_threshold(200_000, 20, 20)
    try:
        yield
    finally:
        gc.freeze()  # or they are searched once more at exit


def leave_out_dask() -> None:
    """Keep xarray from importing Dask, as it does wherever that is installed, for arrays that need none."""
    if _own_process.is_set():
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def import_while_compiling(modules: list[str]) -> None:
    """Import in a thread once XLA compiles. Any earlier, the thread would only take turns with tracing."""
    if not (modules and _own_process.is_set()):
        return
    import jax.monitoring

    once = threading.Lock()

    def start(event: str, duration_secs: float, **_: Any) -> None:
        if event == _LOWERED and duration_secs > _SECONDS_TO_LOWER_A_KERNEL and once.acquire(blocking=False):
            threading.Thread(target=_import, args=[modules], daemon=True).start()

    jax.monitoring.register_event_duration_secs_listener(start)


def _import(modules: list[str]) -> None:
    for module in modules:
        with contextlib.suppress(Exception):  # it will fail again, and be reported, where it is needed
            importlib.import_module(module)
