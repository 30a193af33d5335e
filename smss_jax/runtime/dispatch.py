"""Run independent calls: in turn, on threads, or on the workers of a Dask client."""

import itertools
import pickle
import threading
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from typing import Any, TypeVar

from smss_jax._jax.devices import ThreadPool, computing

T = TypeVar("T")

_QUEUED = 4
"""Calls handed over for each thread. More would only fill the memory."""
_PATIENCE = 60.0
"""Seconds without a result, after which a cluster is asked whether it still has a worker."""

_WORKER = threading.local()
"""In a thread of `outcomes`, its `abandoned` is set once nobody waits for the result."""


def check_wanted() -> None:
    """End a long call on a thread of `outcomes`, if its caller has stopped, as after Ctrl-C."""
    if (abandoned := getattr(_WORKER, "abandoned", None)) and abandoned.is_set():
        raise KeyboardInterrupt


def check_client(client: Any) -> None:
    """Refuse anything but None or a running, blocking Dask client."""
    if client is None:
        return
    if not hasattr(client, "get_executor") or client.asynchronous:
        raise TypeError(
            f"client must be None or a blocking distributed.Client(address), not {client!r}."
        )
    if client.status != "running":
        raise ValueError(f"The client is {client.status}. Connect a new one.")


def _unpack_and_call(packed: bytes) -> Any:
    """Unpickle a call on a worker, and return what it returns."""
    # Without float64, unpickling would round a user's JAX arrays.
    with computing():
        call = pickle.loads(packed)
    return call()


def _packed(call: Callable[[], T]) -> Callable[[], T]:
    """Return a call already pickled, so that `_unpack_and_call` decides how it is unpickled."""
    import cloudpickle  # It comes with Dask.

    return partial(_unpack_and_call, cloudpickle.dumps(call))


def killed_worker(error: BaseException | None) -> bool:
    """Return whether Dask gave up on a call because the workers that held it kept dying."""
    return type(error).__name__ == "KilledWorker"


def _first_done(futures: list[Future], client: Any) -> set[Future]:
    """Wait until some of the futures are done, and return those.

    A cluster with no worker is no error, since an adaptive or queued one may yet get some. But a
    local one stops replacing workers that keep dying, and the wait would be silent and endless.
    """
    warned = False
    while not (done := wait(futures, _PATIENCE, FIRST_COMPLETED).done):
        if client and not warned and not client.nthreads():
            warned = True
            warnings.warn(
                "The Dask cluster has no workers, so nothing is running. Start some, as with "
                "client.cluster.scale(2), and the work goes on; or stop it with Ctrl-C. If they "
                "ran out of memory, give each of them more.",
                stacklevel=2,
            )
    return done


def outcomes(
    calls: Iterable[Callable[[], T]], client: Any = None, threads: int = 1, ordered: bool = True
) -> Generator[tuple[int, Callable[[], T]], None, None]:
    """Yield each call's position, and a function that returns its result or raises its error.

    Dask repeats a call whose worker dies, and each is still yielded once. It blames every call
    that the worker held, so those that it gives up on are run again, each with the cluster to
    itself. Close the iterator to cancel the rest.
    """
    check_client(client)
    if client is None and threads == 1:
        yield from enumerate(calls)
        return
    abandoned = threading.Event()
    pool: Executor = (
        client.get_executor(pure=False)
        if client
        else ThreadPool(threads, initializer=partial(setattr, _WORKER, "abandoned", abandoned))
    )
    waiting = enumerate(map(_packed, calls) if client else calls)
    pending: dict[Future, tuple[int, Callable[[], T]]] = {}
    try:
        while True:
            if client and len(pending) <= threads * _QUEUED // 2:
                threads = max(sum(client.nthreads().values()), 1)
            for index, call in itertools.islice(waiting, max(threads * _QUEUED - len(pending), 0)):
                pending[pool.submit(call)] = index, call
            if not pending:
                return
            watched = list(pending)[: 1 if ordered else None]
            for future in _first_done(watched, client):
                index, call = pending.pop(future)
                if not future.cancelled() and killed_worker(future.exception()):
                    # Only a call that still kills its worker when it is alone is at fault.
                    for other in pending:
                        _first_done([other], client)
                    pending[future := pool.submit(call)] = index, call
                    _first_done([future], client)
                    del pending[future]
                yield index, future.result
    finally:
        abandoned.set()
        for future in pending:
            future.cancel()
        pool.shutdown(wait=not client)
