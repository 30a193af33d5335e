"""Threads that fit different series do not wait for each other's cached results."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from smss_jax._jax.cached import cached_property
from smss_jax.inference.model import Model


def test_two_instances_compute_at_once_and_only_once():
    both = threading.Barrier(2, timeout=30)

    class Series:
        @cached_property
        def arrival(self):
            return both.wait()

    pair = Series(), Series()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda each: each.arrival, pair))
    assert sorted(found) == [0, 1]
    assert [each.arrival for each in pair] == found


def test_a_thread_that_waits_to_trace_does_not_block_the_one_that_traces(monkeypatch):
    """This is the order of locks in which `search_many(auto=True)` could stop for ever."""
    waiting, traced = threading.Event(), threading.Event()

    class Lock:
        """The tracing lock, as if this test's thread held it until it has made its own job."""

        def __enter__(self):
            if threading.current_thread() is not own:
                waiting.set()
                assert traced.wait(30)

        def __exit__(self, *_):
            pass

    own = threading.current_thread()
    monkeypatch.setattr("smss_jax.inference.model.TRACING_LOCK", Lock())
    first, second = (Model(SimpleNamespace(job=lambda _, k=k: k)) for k in (1, 2))
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(lambda: second.job)
        assert waiting.wait(30)
        assert first.job == 1
        traced.set()
        assert other.result() == 2
