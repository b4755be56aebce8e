import numpy as np
import pytest

from benchmarks.baseline import run_constr_optim
from benchmarks.cases import grid_starts, load_cases


def test_starts_lie_on_each_published_grid(reference):
    cases = load_cases(reference)
    assert len(cases) == 18
    for case in cases:
        parts = grid_starts(case, 20) * case.resolution
        np.testing.assert_allclose(parts, parts.round())
        np.testing.assert_allclose(parts.sum(axis=2), case.resolution)
        assert ((parts > 0) == case.allowed).all()


@pytest.mark.parametrize("index", [0, 1])
def test_the_baseline_reaches_the_known_maximum_and_flags_a_bad_start(index, reference, rscript):
    case = load_cases(reference)[index]
    starts = np.concatenate([grid_starts(case, 5), np.eye(len(case.counts))[None]])
    run = run_constr_optim(case, starts, rscript)
    assert run.failed[-1]
    assert run.cpu_seconds > 0
    assert np.nanmax(run.log_likelihoods) == pytest.approx(case.log_likelihood, abs=1e-2)
    seen = case.counts > 0
    powered = np.linalg.matrix_power(run.end_points[~run.failed], case.cycles)
    expected = np.log(powered[:, seen]) @ case.counts[seen]
    np.testing.assert_allclose(run.log_likelihoods[~run.failed], expected)
