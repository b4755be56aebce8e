"""Many small regressions of moves on covariates at once, by Newton's method.

Both links give a concave problem. Under the scaled link a shrinking barrier keeps the chance of
staying positive at every pattern, whether or not anyone with it is at risk. The batch is last.
"""

from typing import NamedTuple

import numpy as np

_CLOSE = 1e-7
_MAX_ITERATIONS = 80
_MAX_STEP = 6.0
_BARRIERS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# LAPACK solves each system alone, which only pays for larger ones.
_LIBRARY_SOLVE = 10


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Positive definite systems (n, n, batch), which are overwritten."""
    if len(right) > _LIBRARY_SOLVE:
        return np.linalg.solve(np.nan_to_num(matrix.T), right.T[..., None])[..., 0].T
    right = right.copy()
    for k in range(len(right) - 1):
        factors = matrix[k + 1 :, k] / matrix[k, k]
        matrix[k + 1 :, k + 1 :] -= factors[:, None] * matrix[k, k + 1 :]
        right[k + 1 :] -= factors * right[k]
    for k in reversed(range(len(right))):
        right[k] /= matrix[k, k]
        right[:k] -= matrix[:k, k] * right[k]
    return right


class _Regressions(NamedTuple):
    """``sign`` is -1 for the logit link, and 1 for the scaled one."""

    design: np.ndarray
    products: np.ndarray
    present: np.ndarray
    sign: int

    def newton_step(
        self, coefficients: np.ndarray, totals: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, the next step, and the rise that it promises."""
        (moves, terms, batch), free = coefficients.shape, self.present.ravel()
        share = np.exp(np.minimum(self.design @ coefficients, 600))
        whole = 1 - self.sign * share.sum(0)
        value = np.einsum("mkb,mkb->b", coefficients, totals)
        value += self.sign * np.einsum("pb,pb->b", weight, np.log(whole))
        share /= whole
        expected = weight * share
        bend: np.ndarray = np.empty((moves, terms, moves, terms, batch))
        for i, j in zip(*np.tril_indices(moves), strict=True):
            block = self.products @ (expected[i] * ((i == j) + self.sign * share[j]))
            bend[i, :, j] = bend[j, :, i] = block.reshape(terms, terms, batch)
        gradient = (totals - self.design.T @ expected).reshape(-1, batch) * free[:, None]
        bend, diagonal = bend.reshape(len(free), -1, batch), np.diag_indices(len(free))
        bend[~free], bend[:, ~free] = 0, 0
        bend[diagonal] += 1e-13 * bend[diagonal].max(0) + 1e-12
        step = _solve(bend, gradient)
        promised = (step * gradient).sum(0)
        step /= np.maximum(np.abs(step).max(0) / _MAX_STEP, 1)
        return value, step.reshape(coefficients.shape), promised

    def maximise(
        self, coefficients: np.ndarray, totals: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Change the coefficients in place. Returns the values, and the rises still promised."""
        values, step, promises = self.newton_step(coefficients, totals, weight)
        going = np.arange(len(values))
        for _ in range(_MAX_ITERATIONS):
            if not (kept := promises[going] > _CLOSE).all():
                going, step, totals, weight = (
                    a.compress(kept, -1) for a in (going, step, totals, weight)
                )
            if not len(going):
                break
            here = coefficients.take(going, -1)
            value, further, promised = self.newton_step(here + step, totals, weight)
            rose = (value >= values[going] - 1e-9) & np.isfinite(promised)
            coefficients[..., going] = here + rose * step
            values[going[rose]], promises[going[rose]] = value[rose], promised[rose]
            step = np.where(rose, further, step / 2)
        return values, promises


@np.errstate(all="ignore")
def best_values(
    stays: np.ndarray, moves: np.ndarray, design: np.ndarray, present: np.ndarray, link: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each regression's highest log-likelihood, and whether it was reached.

    Args:
        stays: (patterns, batch) counts.
        moves: (moves, patterns, batch) counts.
        design: (patterns, terms), of which the first is the intercept.
        present: (moves, terms) the coefficients that are free.
    """
    is_scaled, at_risk, totals = link == "scaled", stays + moves.sum(0), design.T @ moves
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1).T
    regressions = _Regressions(design, products, present, 1 if is_scaled else -1)
    # A move that nobody makes starts so low that it needs no iterations.
    base = (1.01 * at_risk if is_scaled else stays).sum(0) + 1e-9
    coefficients = np.zeros_like(totals)
    coefficients[:, 0] = np.log((totals[:, 0] + 1e-10 / len(moves)) / base)
    for barrier in _BARRIERS if is_scaled else (0.0,):
        weight = stays + barrier if is_scaled else at_risk
        values, promises = regressions.maximise(coefficients, totals, weight)
    if is_scaled:
        values -= barrier * np.log1p(-np.exp(design @ coefficients).sum(0)).sum(0)
    return values, promises < 1e-3
