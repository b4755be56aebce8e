"""The cohort trace of one strategy for many draws at once, and the rewards that it earns.

Draws lie on the last axis, so that a cycle is a few operations on long rows.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxmarkov.decision.plan import COUNTS, Plan, Strategy, Treatment
from jaxmarkov.results.scenario import Scenario

# The numbers in use for one block of draws.
_BLOCK_NUMBERS = 2**22


def with_ratios(
    matrices: np.ndarray, leaves: np.ndarray, treated: np.ndarray, kind: str, ratio: np.ndarray
) -> np.ndarray:
    """Matrices (S, S, draws) with a ratio on the ``treated`` moves. ``leaves`` marks all moves.

    A hazard ratio takes the competing hazards as constant through the cycle. Under a risk ratio,
    staying becomes negative if the moves add up to more than 1.
    """
    moves = matrices * leaves[..., None]
    scaled = moves * np.where(treated[..., None], ratio, 1)
    before, after = moves.sum(1, keepdims=True), scaled.sum(1, keepdims=True)
    stay = np.maximum(1 - before, 1e-300)
    if kind == "hazard_ratio":
        leaving = -np.expm1(np.log(stay) * after / np.maximum(before, 1e-300))
    else:
        leaving = after / (stay + after) if kind == "odds_ratio" else after
    staying = np.where(before < 1, (matrices - moves) / stay, np.eye(len(leaves))[..., None])
    return np.asarray(scaled * (leaving / np.maximum(after, 1e-300)) + staying * (1 - leaving))


@dataclass(frozen=True, eq=False)
class Trace:
    """A strategy for one kind of subject."""

    plan: Plan
    strategy: Strategy
    scenario: Scenario

    def _treated(
        self, matrix: np.ndarray, stage: int, ratios: list[tuple[Treatment, np.ndarray]]
    ) -> np.ndarray:
        """A treatment acts on the fitted risks, and leaves background mortality as it is."""
        model, state, spared, dead = self.scenario.model, self.scenario.model.state_of, 1.0, 0.0
        if model.design.background is not None:
            nobody = np.zeros((len(model.parent), len(model.parent)))
            deaths, escapes = model.with_background(nobody, self.scenario.design[stage, -1])
            spared = np.tile(escapes, (model.classes, 1))[..., None]  # type: ignore[assignment]
            dead = np.kron(np.eye(model.classes), deaths)[..., None]  # type: ignore[assignment]
        matrix, leaves = (matrix - dead) / spared, state[:, None] != state
        for treatment, ratio in ratios:
            moves = treatment.moves[np.ix_(state, state)]
            matrix = with_ratios(matrix, leaves, moves, treatment.kind, ratio)
        return np.asarray(spared * matrix + dead)

    def _matrices(
        self, points: np.ndarray, cuts: np.ndarray, inputs: Mapping[str, np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Each cycle's (S, S, draws). A draw that gives no valid matrix gets NaN."""
        scenario, treatments, last = self.scenario, self.strategy.treatments, None
        table = scenario.matrices(points)
        schedule = scenario.schedule(
            self.plan.horizon, cuts[:1] if (cuts == cuts[0]).all() else cuts
        )
        for cycle, which in enumerate(schedule):
            strengths = [treatment.strength[cycle] for treatment in treatments]
            if (key := (which.tobytes(), strengths)) != last:
                chosen = table[:, which[0]] if len(which) == 1 else table[range(len(table)), which]
                matrix, last = np.ascontiguousarray(chosen.transpose(1, 2, 0)), key
                ratios = [
                    (treatment, np.power(treatment.ratio.of(inputs), strength))
                    for treatment, strength in zip(treatments, strengths, strict=True)
                    if strength
                ]
                if ratios:
                    matrix = self._treated(matrix, which[0] % len(scenario.design), ratios)
                if matrix.min() < -1e-9:
                    matrix[..., matrix.min((0, 1)) < -1e-9] = np.nan
            yield matrix

    def _block(
        self, points: np.ndarray, cuts: np.ndarray, inputs: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        plan, state, payments = self.plan, self.scenario.model.state_of, self.strategy.payments
        first, cycles = self.scenario.initial(points).T, np.arange(plan.horizon + 1)
        trace = np.empty((plan.horizon + 1, *first.shape))
        trace[0], totals = first, np.zeros((len(plan.discounts), len(points)))
        cells = {
            number: np.nonzero(payment.where[np.ix_(state, state)])
            for number, payment in enumerate(payments)
            if payment.where is not None and payment.where.ndim == 2
        }
        flows = {number: np.empty((plan.horizon, len(points))) for number in cells}
        for cycle, matrix in enumerate(self._matrices(points, cuts, inputs)):
            np.einsum("ip,ijp->jp", trace[cycle], matrix, out=trace[cycle + 1])
            for number, (origin, end) in cells.items():
                flows[number][cycle] = (trace[cycle, origin] * matrix[origin, end]).sum(0)
        (early, late), times = COUNTS[plan.count], {}
        for number, (reward, amount, where, during, _) in enumerate(payments):
            worth = (1 + plan.discounts[reward]) ** (-plan.years * cycles)
            paid = (cycles[:-1] >= during.start) & (cycles[:-1] < during.stop)
            if where is None:
                living = ~self.scenario.model.absorbing[state]
                earned = worth[during.start] * (living @ trace[during.start])
            elif number in flows:
                earned = (paid * (early * worth[:-1] + late * worth[1:])) @ flows[number]
            else:
                if (key := (reward, during)) not in times:
                    weights = worth * (early * np.append(paid, 0) + late * np.append(0, paid))
                    times[key] = plan.years * np.tensordot(weights, trace, 1)
                earned = where[state] @ times[key]
            totals[list(plan.discounts).index(reward)] += amount.of(inputs) * earned
        return np.asarray(totals + 0 * trace[-1].sum(0))

    def totals(
        self, points: np.ndarray, cuts: np.ndarray, inputs: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """(rewards, draws) the discounted total for one subject."""
        model, size = self.scenario.model, len(self.scenario.model.state_of)
        numbers = size * (self.plan.horizon + size * len(self.scenario.design) * len(model.regimes))
        width = max(_BLOCK_NUMBERS // numbers, 16)

        def of_block(block: slice) -> np.ndarray:
            given = cuts[block], {name: values[block] for name, values in inputs.items()}
            return self.scenario.averaged(lambda own: self._block(own, *given).T, points[block]).T

        return np.hstack([of_block(slice(k, k + width)) for k in range(0, len(points), width)])
