"""Sets of a fit's parameters: random draws, and each parameter in turn at its limits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmarkov.decision.inputs import Z95
from jaxmarkov.errors import notice
from jaxmarkov.results.captions import readable_term
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.questions import held_draws


class Drawn(NamedTuple):
    """Points (n, entries), their cuts (n, cuts), and where they come from in words."""

    points: np.ndarray
    cuts: np.ndarray
    source: str


def _shifted(fit: Fit, normals: np.ndarray) -> np.ndarray:
    """Points at so many standard errors (n, directions). Shares move on the scale of logarithms."""
    estimate = fit._estimate
    steps = np.where(estimate.silent, 0, normals @ estimate.factor.T)
    relative = np.clip(steps / np.where(estimate.point > 0, estimate.point, 1), -30, 30)
    points = np.where(
        estimate.simplex >= 0, estimate.point * np.exp(relative), estimate.point + steps
    )
    return np.asarray(points / np.where(estimate.simplex >= 0, points @ estimate.same_simplex, 1))


def has_draws(fit: Fit) -> bool:
    return any(drawn is not None and drawn.count for drawn in (fit.draws, fit.bootstrap))


def draw_parameters(fit: Fit, count: int, method: str | None, rng: np.random.Generator) -> Drawn:
    """The fit's own draws or, for the likelihood, those of the normal approximation to it."""
    estimate, cuts = fit._estimate, np.tile(np.array(fit._model.cuts, int), (count, 1))
    if not fit._sized:
        notice("The fit has probabilities but no sample sizes, so its matrix is taken as known.")
        return Drawn(np.tile(estimate.point, (count, 1)), cuts, "no distribution")
    if method == "likelihood" or (method is None and not has_draws(fit)):
        trusted = np.where(estimate.simplex >= 0, estimate.point / 2, 1)
        if estimate.silent.any() or (estimate.errors > trusted).any():
            notice(
                "Some probabilities are at or near zero, or are not determined, and the normal "
                "approximation misjudges their uncertainty. Fit with --draws 1000 to use "
                "the posterior."
            )
        points = _shifted(fit, rng.standard_normal((count, estimate.factor.shape[1])))
        return Drawn(points, cuts, "the normal approximation to the likelihood")
    held = held_draws(fit, method)
    if held.count < count:
        notice(f"The fit holds {held.count:,} draws, which were reused to make {count:,}.")
    order = np.resize(rng.permutation(held.count), count)
    return Drawn(held._points[order], held.cuts[order], f"the {held.method}")


def one_at_a_time(fit: Fit) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each move's probability and each coefficient: its name, its 95% limits and their points.

    The other parameters follow it as far as they are correlated with it.
    """
    model, estimate = fit._model, fit._estimate
    if not fit._sized:
        return
    transitions, coefficients, *_ = model.blocks(estimate.point)
    kept = model.transitions.free & (model.transitions.free.sum(1, keepdims=True) > 1)
    intercepts = model.transitions.entries[:, kept].ravel()
    seen = {-1}
    for number, (block, entries) in enumerate(
        [(transitions, intercepts), (coefficients, coefficients.entries)]
    ):
        for place, (label, entry) in enumerate(zip(block.labels, entries, strict=True)):
            if entry in seen or label["from"] == label["to"] or estimate.silent[entry]:
                continue
            seen.add(entry)
            direction = estimate.factor[entry] / max(estimate.errors[entry], 1e-300)
            points = _shifted(fit, np.outer([-Z95, Z95], direction))
            name = f"{label['from']} to {label['to']}"
            name += "".join(
                f", {key} {label[key]}" for key in ("interval", "class") if key in label
            )
            if number:
                name = f"{readable_term(str(label['term']))} on {name}"
                values = [list(model.blocks(point))[1].values[place] for point in points]
            else:
                # With covariates a probability is given at their means, where it is estimated.
                typical = model.transitions.at(points, np.zeros((1, len(model.centre))))
                values = typical[:, :, 0][:, :, kept].reshape(2, -1)[:, place].tolist()
            yield name, np.array(values), points
