"""Tuning a process that runs one command and ends. None of this is done to a caller's process."""

import _thread
import contextlib
import gc
import importlib
import signal
import threading
import traceback
from collections.abc import Iterator
from importlib.machinery import ExtensionFileLoader
from types import FrameType
from typing import Any

_TRACED = "/jax/core/compile/jaxpr_trace_duration"
_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_SECONDS_TO_TRACE_A_KERNEL = 0.2  # a single operation takes far less

_own_process = threading.Event()


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    _own_process.set()
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    # Imports and tracing make many lasting objects, which the collector would search over and over.
    gc.set_threshold(200_000, 20, 20)
    try:
        yield
    finally:
        gc.freeze()  # or they are searched once more at exit


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Ctrl-C, put off while a compiled library loads: some crash if an exception reaches them then."""
    importing = (each for each, _ in traceback.walk_stack(frame) if "importlib" in each.f_code.co_filename)
    if not any(isinstance(each.f_locals.get("self"), ExtensionFileLoader) for each in importing):
        raise KeyboardInterrupt
    threading.Timer(0.05, _thread.interrupt_main).start()


def import_while_compiling(modules: list[str]) -> None:
    """Import in a thread once XLA compiles. Any earlier, the thread would only take turns with tracing."""
    if not (modules and _own_process.is_set()):
        return
    import jax.monitoring

    kernel_traced, once = threading.Event(), threading.Lock()

    def start(event: str, duration_secs: float, **_: Any) -> None:
        if event == _TRACED and duration_secs > _SECONDS_TO_TRACE_A_KERNEL:
            kernel_traced.set()
        if event == _LOWERED and kernel_traced.is_set() and once.acquire(blocking=False):
            threading.Thread(target=_import, args=[modules]).start()

    jax.monitoring.register_event_duration_secs_listener(start)


def _import(modules: list[str]) -> None:
    for module in modules:
        with contextlib.suppress(Exception):  # it will fail again, and be reported, where it is needed
            importlib.import_module(module)
