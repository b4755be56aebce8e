"""The states and the moves between them."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from jaxmarkov.errors import NoticeWarning
from jaxmarkov.options.for_questions import ScenarioOptions, StartOptions, SurvivorsOption
from jaxmarkov.options.signatures import takes
from jaxmarkov.output.plots.style import COLOURS, literal, prepared
from jaxmarkov.results.fit import Fit

_BEND = 0.16
_LABELLED_MOVES = 24
# How near, across and up, a label's centre can come to an arrow, another label and a state.
_REACHES = (0.16, 0.055), (0.33, 0.12), (0.5, 0.22)


def _caption(fit: Fit, options: StartOptions) -> str:
    """Whose probabilities these are, where subjects differ in ways that are not seen."""
    lines = []
    if fit._model.frailty is not None and options.effect is not None:
        lines.append(f"At a random effect of {options.effect:g}")
    elif fit._model.frailty is not None:
        lines.append("Averaged over the random effect; the matrix is at an effect of 0")
    if fit._model.classes > 1 and options.latent_class is not None:
        lines.append(f"In latent class {options.latent_class}")
    elif fit._model.classes > 1:
        lines.append("Averaged over the latent classes")
    return "\n".join(lines)


def _label_places(places: np.ndarray, moves: np.ndarray) -> list[np.ndarray]:
    """On each arrow, the point furthest from other arrows, the states and earlier labels."""
    part = np.linspace(0, 1, 161)[:, None]
    along = (places[moves[:, 1]] - places[moves[:, 0]])[:, None]
    across = along[..., ::-1] * [1, -1]
    arrows = places[moves[:, 0], None] + part * along + 2 * part * (1 - part) * _BEND * across
    chosen: list[np.ndarray] = []
    for number, arrow in enumerate(arrows):
        obstacles = np.delete(arrows, number, 0).reshape(-1, 2), np.reshape(chosen, (-1, 2)), places
        room = [
            np.abs((arrow[:, None] - points) / reach).max(2).min(1, initial=9)
            for points, reach in zip(obstacles, _REACHES, strict=True)
        ]
        score = np.min(room, axis=0).clip(max=1.5) - 0.1 * np.abs(part[:, 0] - 0.45)
        chosen.append(arrow[score.argmax()])
    return chosen


class _Call(ScenarioOptions, SurvivorsOption, kw_only=False):
    fit: Fit
    ax: Axes | None = None


class _DiagramCall(_Call):
    SECTION = StartOptions.SECTION

    end: int | None = None
    """The time at which the moves end. By default, one cycle after the start."""


@takes(_DiagramCall)
def diagram(options: _DiagramCall) -> Axes:
    """An arrow for each move, with its one-cycle probability, as ``fit.matrix`` gives it."""
    fit, ax = options.fit, prepared(options.ax, "", "")
    keywords: dict[str, Any] = {k: v for k, v in options.given.items() if v is not None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoticeWarning)
        matrix, size = fit.matrix(**keywords), len(fit.states)
    angles = np.pi * (1 - (2 * np.arange(size) + (size > 2)) / size)
    places, boxes = np.column_stack([1.8 * np.cos(angles), np.sin(angles)]), []
    for state, place, ends in zip(fit.states, places, fit._model.absorbing, strict=True):
        box = {
            "boxstyle": "round,pad=0.45",
            "facecolor": "0.85" if ends else "white",
            "edgecolor": "0.2",
        }
        text = literal(state, 14)
        boxes.append(
            ax.text(
                place[0], place[1], text, ha="center", va="center", bbox=box, zorder=3
            ).get_bbox_patch()
        )
    moves = np.argwhere((matrix > 1e-9) & ~np.eye(size, dtype=bool))
    label_places = iter(_label_places(places, moves) if len(moves) <= _LABELLED_MOVES else ())
    for i, j in moves:
        style: dict[str, Any] = {
            "arrowstyle": "-|>",
            "mutation_scale": 14,
            "color": COLOURS[0],
            "zorder": 4,
            "shrinkB": 3,
        }
        arc = f"arc3,rad={_BEND}"
        ax.add_patch(
            FancyArrowPatch(
                places[i],
                places[j],
                patchA=boxes[i],
                patchB=boxes[j],
                connectionstyle=arc,
                **style,
            )
        )
        if (where := next(label_places, None)) is not None:
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(
                where[0],
                where[1],
                f"{matrix[i, j]:.3g}",
                fontsize=8,
                ha="center",
                va="center",
                bbox=backing,
                zorder=5,
            )
    if caption := _caption(fit, options):
        ax.text(0, -1.3, caption, fontsize=8, ha="center", va="top")
    ax.set(xlim=(-2.3, 2.3), ylim=(-1.3, 1.3), aspect="equal")
    ax.set_axis_off()
    return ax
