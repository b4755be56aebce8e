"""Five ways to the gradient of the count log-likelihood: error and CPU time, on simulated data."""

import argparse
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.recording import cpu_time, new_figure, save, save_figure, time_once
from benchmarks.simulated_tables import simulated_table, slow_chain
from jaxmarkov.kernels.counts import count_log_likelihood, count_value_and_gradient
from jaxmarkov.kernels.powers import matrix_power
from jaxmarkov.runtime.compilation import tuned_jit

SIZES = (3, 10, 50)
CYCLES = (2, 24, 100, 1000, 10_000)


def sum_formula(matrix: Array, counts: Array, cycles: int) -> Array:
    """The published ``sum over k of (P^(k-1))' W (P^(T-k))'``, by Horner's rule in 3T products."""
    weights = counts / matrix_power(matrix, cycles)

    def add_term(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = carry
        return matrix.T @ total + weights @ power, power @ matrix.T

    return lax.fori_loop(0, cycles, add_term, (0 * weights, jnp.eye(len(matrix))))[0]


def adjoint(matrix: Array, counts: Array, cycles: int) -> Array:
    """The hand-derived adjoint of repeated squaring that the solvers use, in a single lane."""
    return count_value_and_gradient(matrix[..., None], counts[None, ..., None], [cycles])[1][..., 0]


def finite_differences(matrix: Array, counts: Array, cycles: int) -> Array:
    """Central differences. The step shrinks with T, since a change acts in every cycle."""
    step = 1e-6 / cycles ** (2 / 3)
    nudges = step * jnp.eye(matrix.size).reshape(*matrix.shape, *matrix.shape)
    value = partial(count_log_likelihood, counts=counts, cycles=cycles)
    return lax.map(lambda row: (value(matrix + row) - value(matrix - row)) / (2 * step), nudges)


METHODS = {
    "sum formula": sum_formula,
    "adjoint by squaring": adjoint,
    "reverse autodiff": jax.grad(count_log_likelihood),
    "forward autodiff": jax.jacfwd(count_log_likelihood),
    "finite differences": finite_differences,
}


def reference_gradient(matrix: np.ndarray, counts: np.ndarray, cycles: int) -> np.ndarray:
    """The upper right block of ``[[P', W], [0, P']]^T``, in NumPy's extended precision."""
    if np.finfo(np.longdouble).eps >= np.finfo(float).eps:
        raise SystemExit("The reference needs extended precision, which NumPy lacks here.")
    wide = matrix.astype(np.longdouble)
    weights = counts / np.linalg.matrix_power(wide, cycles)
    blocks = np.block([[wide.T, weights], [0 * wide, wide.T]])
    return np.linalg.matrix_power(blocks, cycles)[: len(wide), len(wide) :]


def measure(size: int, cycles: int) -> list[dict]:
    """A row for each method. The error is the largest, relative to the largest entry."""
    matrix = slow_chain("dense", size, cycles, np.random.default_rng([size, cycles]))
    counts = simulated_table("dense", size, cycles).astype(float)
    exact = reference_gradient(matrix, counts, cycles)
    arguments, rows = jax.device_put((matrix, counts)), []
    for name, method in METHODS.items():
        traced = tuned_jit(partial(method, cycles=cycles))
        compiled = time_once(lambda traced=traced: traced.lower(*arguments).compile())
        run = cpu_time(partial(compiled.result, *arguments))
        error = np.abs(np.asarray(run.result) - exact).max() / np.abs(exact).max()
        rows.append(
            {"states": size, "cycles": cycles, "method": name, "error": float(error)}
            | {"seconds": run.seconds, "compile_seconds": compiled.seconds}
        )
    return rows


def draw(rows: list[dict]) -> None:
    """Time above and error below, against T, in a column for each size."""
    figure, axes = new_figure(2, len(SIZES), sharex=True, sharey="row")
    for (column, size), name in product(enumerate(SIZES), METHODS):
        own = [row for row in rows if (row["states"], row["method"]) == (size, name)]
        for panel, key in zip(axes[:, column], ("seconds", "error"), strict=True):
            panel.loglog(CYCLES, [row[key] for row in own], label=name, markersize=4)
        axes[0, column].set_title(f"{size} states")
        axes[1, column].set_xlabel("cycles between observations, T")
    axes[0, 0].set_ylabel("CPU seconds for one gradient")
    axes[1, 0].set_ylabel("relative error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save_figure("gradients", figure)


def main() -> None:
    """Measure, print a table, and save the results and the figure."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| states | T | {' | '.join(METHODS)} |")
    rows = []
    for size, cycles in product(SIZES, CYCLES):
        latest = measure(size, cycles)
        cells = (f"{row['seconds'] * 1e6:,.0f} µs, {row['error']:.0e}" for row in latest)
        print(f"| {size} | {cycles:,} | {' | '.join(cells)} |", flush=True)
        rows += latest
    save("gradients", rows)
    draw(rows)


if __name__ == "__main__":
    main()
