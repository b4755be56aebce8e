"""Sets of a fit's parameters: random draws, and each parameter in turn at its limits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmarkov.analysis.decisions.inputs import Z95
from jaxmarkov.errors import notice
from jaxmarkov.model.spec import Labels, Model
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.questions.answers import held_draws
from jaxmarkov.results.questions.captions import readable_term


class Drawn(NamedTuple):
    """Points (n, entries), their cuts (n, cuts), and where they come from in words."""

    points: np.ndarray
    cuts: np.ndarray
    source: str

    @classmethod
    def at_estimate(cls, fit: Fit, count: int) -> "Drawn":
        """So many copies of the estimate."""
        parts = fit._estimate.point, np.array(fit._model.cuts, int)
        return cls(np.tile(parts[0], (count, 1)), np.tile(parts[1], (count, 1)), "no distribution")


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
    estimate, known = fit._estimate, Drawn.at_estimate(fit, count)
    if not fit._sized:
        notice("The fit has probabilities but no sample sizes, so its matrix is taken as known.")
        return known
    if method == "likelihood" or (method is None and not has_draws(fit)):
        trusted = np.where(estimate.simplex >= 0, estimate.point / 2, 1)
        if estimate.silent.any() or (estimate.errors > trusted).any():
            notice(
                "Some probabilities are at or near zero, or are not determined, and the normal "
                "approximation misjudges their uncertainty. Fit with --draws 1000 to use "
                "the posterior."
            )
        points = _shifted(fit, rng.standard_normal((count, estimate.factor.shape[1])))
        return Drawn(points, known.cuts, "the normal approximation to the likelihood")
    held = held_draws(fit, method)
    if held.count < count:
        notice(f"The fit holds {held.count:,} draws, which were reused to make {count:,}.")
    order = np.resize(rng.permutation(held.count), count)
    return Drawn(held._points[order], held.cuts[order], f"the {held.method}")


def _reference_row(model: Model) -> np.ndarray:
    """The standardised design with each category at its reference, and the rest at their means."""
    design = model.design
    levels = {name: design.choices(name) or [design.typical[name]] for name in design.variables}
    profile = {name: choices[0] for name, choices in levels.items()}
    for name, choices in levels.items():
        # A formula can choose another reference than the first level. It has no column of its own.
        rows = design.encode([profile | {name: level} for level in choices])
        profile[name] = choices[np.count_nonzero(rows, axis=1).argmin()]
    return np.asarray(model.standardised(design.encode([profile]))[0])


def _moved_probability(fit: Fit, place: tuple[int, ...], row: np.ndarray) -> np.ndarray:
    """The points at which one move's probability at a design row is at its limits."""
    rows, estimate = fit._model.transitions, fit._estimate
    entry, unit = rows.entries[place], np.eye(len(estimate.point) + 1)[:, :-1]
    error = np.linalg.norm((unit[entry] + row @ unit[rows.slots[place]]) @ estimate.factor)
    steps, share = Z95 * error * np.array([-1, 1]), estimate.point[entry]
    if estimate.simplex[entry] < 0:
        return np.asarray(estimate.point + np.outer(steps, unit[entry]))
    # The row's largest other share, which is usually staying, makes up the difference.
    other = np.where(estimate.same_simplex[entry] & (unit[entry] == 0), estimate.point, -1).argmax()
    both = share + estimate.point[other]
    odds = share * np.exp(np.clip(steps * both / (share * (both - share) + 1e-300), -30, 30))
    limits = both * odds / (odds + both - share)
    return np.asarray(estimate.point + np.outer(limits - share, unit[entry] - unit[other]))


def _moved_coefficient(fit: Fit, entry: int, row: np.ndarray) -> np.ndarray:
    """The same for a coefficient, with the probabilities at the design row held as they are."""
    rows, estimate = fit._model.transitions, fit._estimate
    direction = np.eye(len(estimate.point))[entry]
    *place, term = np.nonzero(rows.slots == entry)
    direction[rows.entries[tuple(place)]] = -row[term]
    return np.asarray(estimate.point + np.outer([-Z95, Z95], estimate.errors[entry] * direction))


def one_at_a_time(fit: Fit) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each move's probability and each coefficient: its name, its 95% limits and their points.

    All other parameters stay at their estimates. A probability is that of the reference category.
    """
    model, estimate = fit._model, fit._estimate
    if not fit._sized:
        return
    transitions, coefficients, *_ = model.blocks(estimate.point)
    rows, row, seen = model.transitions, _reference_row(model), {-1}
    kept = np.broadcast_to(rows.free & (rows.free.sum(1, keepdims=True) > 1), rows.entries.shape)

    def is_new(label: Labels, entry: int) -> bool:
        is_new_move = (
            entry not in seen and label["from"] != label["to"] and not estimate.silent[entry]
        )
        seen.add(entry)
        return bool(is_new_move)

    def name_of(label: Labels) -> str:
        regime = (f", {key} {label[key]}" for key in ("interval", "class") if key in label)
        return f"{label['from']} to {label['to']}{''.join(regime)}"

    for label, place in zip(transitions.labels, map(tuple, np.argwhere(kept)), strict=True):
        if is_new(label, rows.entries[place]):
            points = _moved_probability(fit, place, row)
            limits = rows.at(points, row[None])[:, :, 0][:, *place]
            if model.cycle_in_units is None:
                yield name_of(label), limits, points
            else:
                yield (
                    f"rate of {name_of(label)}",
                    limits * model.substeps / model.cycle_in_units,
                    points,
                )
    for number, (label, entry) in enumerate(
        zip(coefficients.labels, coefficients.entries, strict=True)
    ):
        if is_new(label, entry):
            points = _moved_coefficient(fit, entry, row)
            values = [list(model.blocks(point))[1].values[number] for point in points]
            yield (
                f"{readable_term(str(label['term']))} on {name_of(label)}",
                np.array(values),
                points,
            )
    yield from _shapes(fit)


def _shapes(fit: Fit) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The same for the shapes of named laws."""
    model, estimate = fit._model, fit._estimate
    if (hazards := model.transitions.hazards) is None:
        return
    for i, j, law, entries in hazards.moves():
        for entry in (entry for entry in entries if not estimate.silent[entry]):
            direction = estimate.errors[entry] * np.eye(len(estimate.point))[entry]
            points = estimate.point + np.outer([-Z95, Z95], direction)
            ends = [law.parameters(np.zeros(1), list(p[entries]), hazards.typical) for p in points]
            # A shape is the parameter that does not depend on the speed, and has moved.
            for name, low, high in zip(law.names, *ends, strict=True):
                if not np.ndim(low) and low != high:
                    order = np.argsort([low, high])
                    move = f"{model.row_names[i]} to {model.row_names[j]}"
                    yield (
                        f"{law.title} {name} of {move}",
                        np.array([low, high])[order],
                        points[order],
                    )
                    break
