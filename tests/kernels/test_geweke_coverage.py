"""The joint-distribution tests that `.ci/run` runs reach every step and every family."""

import pytest
from geweke import X
from kernels import test_geweke as normal
from kernels import test_geweke_breaks as breaks
from kernels import test_geweke_falling as falling
from kernels import test_geweke_families as families
from kernels import test_geweke_outliers as outliers
from kernels import test_geweke_shrinkage as shrunken

import smss_jax as smss
from smss_jax.kernels.default_steps import default_steps
from smss_jax.model.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")


def run_in_ci(test):
    for case in test.pytestmark[0].args[1]:
        marks = {mark.name for mark in getattr(case, "marks", ())}
        if "ci" in marks or "slow" not in marks:
            yield getattr(case, "values", case)


@pytest.mark.slow
@pytest.mark.ci
def test_every_step_and_family_has_one():
    cases = [
        (model, X[:, 5], collapsed)
        for test in (normal.test_whole_sweep, shrunken.test_sweep)
        for model, collapsed in run_in_ci(test)
    ]
    cases += [(model, data, True) for model, data, _ in run_in_ci(families.test_default_sweep)]
    for test in (breaks.test_sweep, falling.test_sweep, outliers.test_sweep):
        cases += [(model, data, True) for model, data in run_in_ci(test)]
    steps, reached = set(), set()
    for model, data, collapsed in cases:
        for layout in smss.SMSS(model, collapsed=collapsed).trace((data,), {}).layouts:
            steps |= {type(s).__name__ for s in default_steps(layout, collapsed) if s.draws(layout)}
            reached.add(layout.family)
    assert steps == set(smss.kernels.__all__)
    assert reached == set(FAMILIES)
