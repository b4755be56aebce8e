from dataclasses import replace

import numpy as np
import pytest

import jaxmarkov as jm
from jaxmarkov.counts.objective import count_objective
from jaxmarkov.counts.proof import prove
from jaxmarkov.counts.search import search
from jaxmarkov.data.count_problem import prepare_counts
from jaxmarkov.kernels.boxes import Box, Tables, bounded, tightened

# Its determinant is negative, so it is no matrix's square.
SWAPPING = np.array([[10, 80, 10], [70, 10, 20], [15, 15, 70]])


def log_likelihoods(matrices, counts, steps):
    powers = np.stack([np.linalg.matrix_power(matrices, step) for step in steps], axis=-3)
    return (counts * np.log(np.maximum(powers, 1e-300))).sum((-3, -2, -1))


@pytest.mark.parametrize("seed", range(24))
def test_no_bound_is_below_a_likelihood_in_its_box(seed):
    rng = np.random.default_rng(seed)
    size, steps = (
        2 + seed % 3,
        [(2,), (3,), (6,), (24,), (2, 5), (1, 7, 100), (12,), (1,)][seed % 8],
    )
    free = (
        (rng.random((size, size)) < 0.85) | np.eye(size, dtype=bool) | np.eye(size, k=1, dtype=bool)
    )
    free[-1, :-1] &= seed % 5 > 0
    rows = rng.gamma(rng.choice([0.2, 1], (60, 1, 1, 1)), size=(60, 1, size, size)) + 1e-9
    rows = (rows + rng.choice([0, 0, 30], (60, 1, 1, 1)) * np.eye(size)) * free
    widths = 10 ** rng.uniform(-4, 0, (60, 1, 1, 1))
    corners = (rng.exponential(size=(60, 80, size, size)) ** 6 + 1e-12) * free
    corners, rows = (part / part.sum(-1, keepdims=True) for part in (corners, rows))
    inside = (1 - widths) * rows + widths * corners
    tables = [np.linalg.matrix_power(rows[0, 0] * 0.7 + 0.3 * corners[0, 0], n) for n in steps]
    counts = rng.poisson(300 * np.array(tables) ** rng.choice([0.5, 1])) * 1.0
    box = tightened(Box(*(limit.transpose(1, 2, 0) for limit in (inside.min(1), inside.max(1)))))
    values, entries = (
        log_likelihoods(inside, counts, steps),
        np.flatnonzero(free & (free.sum(1) > 1)[:, None]),
    )
    level = np.quantile(values, 0.7, axis=1)
    with np.errstate(all="ignore"):
        found = bounded(box, counts, level, Tables(steps, tuple(entries)))
    assert (found.upper >= values.max(1) - 1e-8).all()
    np.testing.assert_allclose(
        found.value, log_likelihoods(found.centre.transpose(2, 0, 1), counts, steps)
    )
    low, high = (limit.transpose(2, 0, 1)[:, None] for limit in found.box)
    assert ((low - 1e-9 <= inside) & (inside <= high + 1e-9))[values > level[:, None] + 1e-8].all()
    narrow = widths.ravel() < 1e-3
    assert np.median(((found.upper - values.max(1)) / np.abs(values.max(1)))[narrow]) < 0.01


def test_the_readme_example_is_proven_by_default():
    table = jm.datasets.example("hiv4")
    fit = jm.fit_counts(table.path, table.cycles, allow=table.allow)
    assert fit.saturated_gap > 70
    assert fit.proven_global
    assert 0 <= fit.to_dict()["upper_bound"] - fit.log_likelihood <= 0.01
    assert not jm.fit_counts(table.path, table.cycles, allow=table.allow, prove=0).proven_global


@pytest.mark.parametrize(
    "options", [{}, {"min_stay": 0.3}, {"fix": "1:2=0.1"}, {"cycles": [2, 3]}], ids=str
)
def test_a_proof_holds_against_random_matrices_of_the_structure(options):
    options = {"cycles": 2} | options
    counts = np.stack([SWAPPING, SWAPPING.T])[: np.size(options["cycles"])]
    fit = jm.fit_counts(list(counts), prove=60, **options)
    shares = np.random.default_rng(0).dirichlet([0.3] * 3, (50_000, 3))
    structure = prepare_counts(list(counts), **options).structure
    matrices = structure.matrix(structure.shares(shares))
    assert fit.proven_global
    assert fit.saturated_gap > 1
    assert log_likelihoods(matrices, counts, np.ravel(options["cycles"])).max() <= fit.upper_bound


@pytest.mark.parametrize("loss", [0.02, 0.05, 5])
def test_a_best_value_lowered_on_purpose_is_never_proven(loss):
    objective = count_objective(prepare_counts(SWAPPING, cycles=2))
    best = search(objective, 64, 0, never_compile=True).peaks[0]
    proof = prove(objective, [replace(best, value=best.value - loss)], 60, 0.01)
    assert best.value <= proof.upper_bound <= best.value + 0.01
    assert proof.peaks[0].value == pytest.approx(best.value)
    assert "beats the search's best" in proof.notices[0]


def test_a_proof_that_runs_out_of_time_gives_its_bound(tmp_path):
    fit = jm.fit_counts(1000 * SWAPPING + 3, 2, prove=1e-9, starts=32)
    assert fit.log_likelihood <= fit.upper_bound <= fit.saturated_log_likelihood
    assert fit.proven_global != any("did not end" in text for text in fit.notices)
    fit.save(tmp_path / "a.fit")
    assert jm.load(tmp_path / "a.fit").upper_bound == fit.upper_bound
    with pytest.raises(jm.InputError, match="--prove is -1"):
        jm.fit_counts(SWAPPING, 2, prove=-1)


def test_the_loop_exports_for_cuda():
    import jax

    from jaxmarkov.counts.proof import _branch
    from jaxmarkov.solvers.branching import Stack

    stack = Stack(np.zeros((256, 18)), np.int64(1), np.int64(0), np.zeros(9), np.float64(0))
    loop = jax.jit(lambda *given: _branch(*given, tables=Tables((6,), tuple(range(9)))))
    with jax.enable_x64(True):
        exported = jax.export.export(loop, platforms=["cuda"])(stack, SWAPPING[None] * 1.0, 0.0, 5)
    assert exported.platforms == ("cuda",)
