"""Running sweeps on the workers of a Dask cluster. Results come back, so workers need no shared disk."""

import contextlib
import functools
import itertools
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any, Protocol, TypeVar

import jax

from jaxseason._execution.call import Call
from jaxseason._execution.chunks import chunk_size
from jaxseason._execution.columns import APPETITES_A_RUN, Columns, Local, Shape, Take, columns_of
from jaxseason._execution.engine import Tick
from jaxseason._execution.placement import Client
from jaxseason._execution.worker import set_up_worker
from jaxseason._model.errors import ModelError, warn
from jaxseason._version import __version__

try:
    import cloudpickle
    import distributed
except ImportError:
    raise ModelError("A cluster needs Dask. Run: pip install 'jaxseason[dask]'.") from None

Part = TypeVar("Part", contravariant=True)
Answer = TypeVar("Answer", covariant=True)

_SECONDS_TO_CONNECT = 10
_SHARES_A_THREAD = 2
_UNPACKING = threading.Lock()


class Job(Protocol[Part, Answer]):
    """Work other than R0. Like a `Call`, it reads its model anew when it is unpickled."""

    @property
    def fingerprint(self) -> str: ...

    def __call__(self, part: Part, /) -> Answer: ...


class Cluster:
    """Stands in for `Local`."""

    def __init__(self, client: Any, call: Call) -> None:
        self.client, self.pending = client, dict[Any, range]()
        self.parcel = _sent(client, call)
        with _failures():
            self.platform, self.appetite = client.submit(_hardware, self.parcel, pure=False).result()
            self.processes = max(len(client.nthreads()), 1)

    def share(self, count: int, is_grid: bool) -> int:
        """How many points to send at once.

        A thin slice of a grid has few neighbours, and costs several times as much a point. Scattered points
        lose little in small shares, which even out the workers' loads.
        """
        with _failures():
            threads = sum(self.client.nthreads().values())
        even = count // (_SHARES_A_THREAD * max(threads, 1)) if is_grid else 0
        return max(min(even, APPETITES_A_RUN * self.appetite), chunk_size(count))

    def compute(
        self, call: Call, runs: Iterable[range], take: Take, tick: Tick
    ) -> Iterator[tuple[range, Columns]]:
        waiting, finished = iter(runs), distributed.as_completed(loop=self.client.loop)
        while self._top_up(waiting, take, finished, call.request.job_size):
            with _failures():
                future = next(finished)
                columns = future.result()
            points = self.pending.pop(future)
            future.release()
            tick(len(points))
            yield points, columns

    def _top_up(self, waiting: Iterator[range], take: Take, finished: Any, job_size: int | None) -> bool:
        """Two tasks a thread keep the workers busy, and memory bounded. Workers may come and go."""
        with _failures():
            room = 2 * max(sum(self.client.nthreads().values()), 1) - len(self.pending)
            for points in itertools.islice(waiting, max(room, 0)):
                swept, shape = take(points)
                leaves = {name: jax.tree.leaves(x) for name, x in swept.items()}
                future = self.client.submit(_compute, self.parcel, leaves, shape, job_size, pure=False)
                self.pending[future] = points
                finished.add(future)
        return bool(self.pending)

    def release(self) -> None:
        for future in (*self.pending, self.parcel):
            future.release()


@contextlib.contextmanager
def on_cluster(client: Client, call: Call) -> Iterator[Cluster]:
    with _opened(client) as opened:
        cluster = Cluster(opened, call)
        try:
            yield cluster
        finally:
            cluster.release()


@contextlib.contextmanager
def each_on_cluster(
    client: Client, job: Job[Part, Answer], parts: Sequence[Part]
) -> Iterator[Iterator[tuple[int, Answer]]]:
    """The number of each part and the job's answer to it, as they come."""

    def answers() -> Iterator[tuple[int, Answer]]:
        with _failures():
            for future in distributed.as_completed(pending, loop=opened.loop):
                answer = future.result()
                future.release()
                yield pending.pop(future), answer

    with _opened(client) as opened:
        parcel, pending = _sent(opened, job), dict[distributed.Future, int]()
        try:
            with _failures():
                for number, part in enumerate(parts):
                    pending[opened.submit(_answer, parcel, part, pure=False)] = number
            yield answers()
        finally:
            for future in (*pending, parcel):
                future.release()


@contextlib.contextmanager
def _opened(client: Client) -> Iterator[distributed.Client]:
    """`client` is a Dask client, which stays open, or a scheduler's address."""
    with _connected(client) if isinstance(client, str) else contextlib.nullcontext(client) as opened:
        if not isinstance(opened, distributed.Client) or opened.asynchronous or opened.status != "running":
            raise ModelError(
                f"client must be an open, synchronous distributed.Client or a scheduler's address, "
                f"not {client!r}."
            )
        yield opened


def _sent(client: distributed.Client, work: Call | Job) -> distributed.Future:
    parcel = _packed((work, _fingerprint(work), __version__))
    with _failures():
        if not client.nthreads():
            warn("The cluster has no workers yet. The sweep waits for the first one.")
        # A task's result, unlike scattered data, is made again if its worker dies.
        return client.submit(bytes, parcel, pure=False)


def _fingerprint(work: Call | Job) -> str:
    return work.system.fingerprint if isinstance(work, Call) else work.fingerprint


def _connected(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error


@contextlib.contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (ModelError, Warning):
        raise
    except distributed.KilledWorker as error:
        raise ModelError(
            "Workers died again and again on the same points. Give them more memory, or set a smaller block."
        ) from error
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise ModelError("The Dask scheduler went away. Start it again, and run the sweep again.") from error
    except Exception as error:
        raise ModelError(
            f"The cluster failed with {type(error).__name__}: {error}. Check that the scheduler runs, "
            "and that it and the workers have the same packages as this process."
        ) from error


def _packed(content: Any) -> bytes:
    """A pickle that holds the code of the user's own modules, which a worker may be unable to import."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules() if module.__name__ not in registered]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(content)
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to the workers ({error}). Let its functions use only data and other "
            "functions, and no open file or connection."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _own_modules() -> Iterator[ModuleType]:
    folders = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    installed = tuple(os.path.join(folder, "") for folder in folders)
    for name, module in list(sys.modules.items()):
        names = vars(module) if type(module) is ModuleType else {}
        file = names.get("__file__") or ""
        is_own = file.endswith(".py") and not file.startswith(installed) and "-packages" not in file
        if is_own and names.get("__name__") == name and name.partition(".")[0] != "jaxseason":
            yield module


def _hardware(parcel: bytes) -> tuple[str, int]:
    local = Local(_received(parcel))
    return local.platform, local.appetite


def _compute(parcel: bytes, leaves: dict[str, list], shape: Shape, job_size: int | None) -> Columns:
    call = _received(parcel).asking(job_size=job_size)
    swept = {
        name: jax.tree.unflatten(jax.tree.structure(call.inputs.params[name]), x)
        for name, x in leaves.items()
    }
    return columns_of(call, swept, shape, lambda _: None)


def _answer(parcel: bytes, part: object) -> object:
    return _received(parcel)(part)


def _received(parcel: bytes) -> Any:
    """The `Call` or the `Job` that was sent."""
    with _UNPACKING:
        return _unpacked(parcel)


@functools.lru_cache(maxsize=4)
def _unpacked(parcel: bytes) -> Call | Job:
    """Once in each worker, so that it traces and compiles once."""
    set_up_worker([preload.name for preload in distributed.get_worker().preloads])
    with jax.enable_x64(True):  # or JAX arrays that the model holds would arrive in float32
        work, fingerprint, version = cloudpickle.loads(parcel)
    if (_fingerprint(work), __version__) != (fingerprint, version):
        raise ModelError(
            f"A worker, which has jaxseason {__version__} and JAX {jax.__version__}, reads the model as "
            "other equations than this process does. Give both the same packages and files."
        )
    return work
