"""Marks for the tests that plain `pytest` leaves out and `.ci/run` runs."""

import pytest

IN_CI = [pytest.mark.slow, pytest.mark.ci]
"""For a test that is the only one of a step or a family. CI runs it on the oldest Python."""

ON_EVERY_PYTHON = [pytest.mark.slow, pytest.mark.ci(every_python=True)]
"""For a test that CI also runs on the newest Python, and so on the newest JAX."""
