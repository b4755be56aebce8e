"""Sending a fit to standard output and to the files that were asked for."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmarkov.cli.console import NOT_CONVERGED, progress_bar, show_json, tell, write
from jaxmarkov.cli.measures import MeasureOptions
from jaxmarkov.cli.output_options import OutputOptions, output_files
from jaxmarkov.errors import InputError, NoticeWarning, notice, without_notices
from jaxmarkov.messages import as_flag
from jaxmarkov.options.shared import ResamplingOptions
from jaxmarkov.output import export
from jaxmarkov.runtime.stopping import tidy_stop
from jaxmarkov.summary import Summary

if TYPE_CHECKING:
    import numpy as np

    from jaxmarkov.analysis.checks.fit_checks import FitChecks
    from jaxmarkov.formulas.design import Design
    from jaxmarkov.results.fit import Fit
    from jaxmarkov.results.records.record_fit import RecordFit
    from jaxmarkov.results.wording import Wording

# Every other output is a table.
_ENDINGS = {
    "report": export.PAGE_ENDINGS,
    "save": export.FIT_ENDINGS,
    "plot": export.PICTURE_ENDINGS,
    "end_points": (".npy",),
}


def named_files(*values: object) -> list[Path]:
    """The values of some flags as paths, so that no output replaces a file that one may name."""
    return [Path(str(value)) for value in values if value]


def check_destinations(inputs: Sequence[Path], **paths: Path | None) -> None:
    """Refuse, before any long work, a file that is an input, is named twice or is misnamed."""
    taken: dict[Path, str] = {}
    for name, path in paths.items():
        if path is None:
            continue
        flag, endings = as_flag(name), _ENDINGS.get(name, export.TABLE_ENDINGS)
        export.check_output(path, inputs, flag)
        export.check_format(path, endings, flag)
        if name in ("plot", "end_points") and path.suffix.lower() not in endings:
            raise InputError(f"{flag} {path}: end the name in {' or '.join(endings)}.")
        if (earlier := taken.setdefault(path.resolve(), flag)) != flag:
            raise InputError(f"{path}: both {earlier} and {flag} name it. Give two paths.")


def _check_draws(
    resampling: ResamplingOptions, draws_output: bool, measures: MeasureOptions
) -> None:
    """Refuse what needs draws that the fit will not have."""
    methods = {"bootstrap"} if resampling.bootstrap else set()
    methods |= {resampling.draws_from} if resampling.draws else set()
    if draws_output and not methods:
        raise InputError("--draws-output needs draws to write. Fit with --draws 1000.")
    if measures.each_draw and not methods:
        raise InputError("--each-draw needs draws. Fit with --draws 1000 or --bootstrap 1000.")
    if (method := measures.method) in {"bootstrap", "posterior"} - methods:
        flag = "--bootstrap 1000" if method == "bootstrap" else "--draws 1000, from the posterior"
        raise InputError(f"--method {method} needs its draws. Fit with {flag}.")


def _about_matrix(
    profile: dict[str, Any], rescale: str | None, notices: list[str]
) -> list[tuple[str, str]]:
    from jaxmarkov.results.course.members import describe_profile

    length = "1 cycle" if rescale in (None, "1") else f"{rescale} cycles"
    return [
        ("Table", f"Transition probabilities over {length}"),
        *([("Profile", describe_profile(profile))] if profile else []),
        *(("Notice", text) for text in notices),
    ]


class Failures:
    """What went wrong with some outputs, which must not cost the user the others."""

    def __init__(self) -> None:
        self._errors: list[Exception] = []

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Go on after an error in this block."""
        try:
            yield
        except Exception as error:
            self._errors.append(error)

    def report(self) -> None:
        """Tell of each, and raise the first."""
        for error in self._errors[1:]:
            tell("Error", str(error))
        if self._errors:
            raise self._errors[0]


@dataclass(frozen=True)
class Delivery:
    """Destinations that are known to be usable."""

    options: OutputOptions
    measures: MeasureOptions
    resampling: ResamplingOptions = field(default_factory=ResamplingOptions)
    _frames: dict[Any, dict[str, Any]] = field(default_factory=dict)
    _wordings: dict[Any, Wording] = field(default_factory=dict)
    _saved: set[tuple[Any, Path]] = field(default_factory=set)

    @classmethod
    def checked(
        cls,
        options: OutputOptions,
        inputs: Sequence[Path],
        measures: MeasureOptions,
        resampling: ResamplingOptions = ResamplingOptions(),
        **others: Path | None,
    ) -> Delivery:
        """Refuse what cannot be delivered, and give notice of options that will have no effect."""
        named = output_files(options)
        check_destinations(
            [*inputs, *measures.files(), *named_files(options.labels)], **named, **others
        )
        if options.labels is not None:
            from jaxmarkov.results.wording import Wording

            with without_notices():
                Wording.of(options.labels, [])
        measures.check(
            [
                *named,
                *(name for name, path in others.items() if path),
                *(["intervals"] if resampling.bootstrap else []),
            ]
        )
        _check_draws(resampling, options.draws_output is not None, measures)
        return cls(options, measures, resampling)

    def check_model(
        self, states: Sequence[str], absorbing: np.ndarray, design: Design, classes: int = 1
    ) -> None:
        """Refuse what the model cannot deliver. Call this between reading the data and the fit."""
        self.measures.check_model(states, absorbing, design, classes)
        if self.options.draws_output is not None:
            draws = self.resampling.draws or self.resampling.bootstrap or 0
            export.check_room(self.options.draws_output, 1 + draws * classes * len(states) ** 2)

    def _wording(self, fit: Fit) -> Wording:
        from jaxmarkov.results.wording import Wording

        if fit not in self._wordings:
            self._wordings[fit] = Wording.of(self.options.labels, [fit._model], fit._options.by)
        return self._wordings[fit]

    def describe(
        self, fit: Fit, checks: FitChecks | None = None, *, skip: str = ""
    ) -> dict[str, Any] | str:
        """The fit and its measures, as JSON values or as text less section ``skip``."""
        frames = self._frames[fit] = self.measures.frames(fit, intervals=fit.bootstrap is not None)
        if self.options.json:
            tables = {name: frame.to_dict("records") for name, frame in frames.items()}
            extra = {
                "intervals": tables.pop("intervals", None),
                "measures": tables,
                "starting_states": next(
                    (f.attrs["from_state"] for f in frames.values() if "from_state" in f.attrs),
                    None,
                ),
                "checks": checks and checks.to_dict(),
            }
            return fit.to_dict() | {name: value for name, value in extra.items() if value}
        summary = fit.summary(notices=False)
        sections = [section for section in summary.sections if section.title != skip]
        sections += self.measures.sections(frames, fit)
        parts = [Summary(summary.title, sections), *([checks.summary()] if checks else [])]
        if self.options.labels is not None:
            untitled = replace(self._wording(fit), title=None)
            parts = [self._wording(fit).summary(parts[0]), *map(untitled.summary, parts[1:])]
        return "\n\n".join(map(str, parts))

    def send(self, fit: Any, checks: Any = None, *, skip: str = "") -> int:
        """Print the fit, write its files and return the exit status."""
        self.save(fit)
        for text in fit.notices:
            warnings.warn(text, NoticeWarning, stacklevel=1)
        try:
            try:
                shown = self.describe(fit, checks, skip=skip)
            except InputError:
                # A measure that cannot be given must not cost the user a finished fit.
                self._show(
                    Delivery(self.options, MeasureOptions(method="likelihood")).describe(
                        fit, checks, skip=skip
                    )
                )
                raise
            self._show(shown)
        finally:
            # The files are still wanted when a reader such as head closes the pipe early.
            self.write_files(fit, checks)
        return 0 if fit.converged else NOT_CONVERGED

    @staticmethod
    def _show(shown: dict[str, Any] | str) -> None:
        if isinstance(shown, str):
            write(shown)
        else:
            show_json(shown)

    def save(self, fit: Any) -> None:
        """The fit itself is saved first, as all else can be made from it.

        If that fails, ``write_files`` tries again and says why, once the result has been shown.
        """
        with suppress(InputError, OSError), progress_bar(), tidy_stop():
            self._save(fit)

    def _save(self, fit: Fit) -> None:
        if (path := self.options.save) is not None and (fit, path) not in self._saved:
            fit.save(path)
            self._saved.add((fit, path))

    def write_files(self, fit: RecordFit, checks: Any = None) -> None:
        """Each that was asked for, even if another cannot be written."""
        if not output_files(self.options):
            return
        failures = Failures()
        with progress_bar(), tidy_stop():
            for write_one in (self._save, self._write_matrix, self._write_draws):
                with failures.kept():
                    write_one(fit)
            self._write_pictures(fit, checks, failures)
        failures.report()

    @contextmanager
    def _notices_for(self, what: str, fit: Fit) -> Iterator[list[str]]:
        """Say what further notices are about, so that they are not read as those of a measure."""
        frames = self._frames.get(fit, {}).values()
        told = {text for frame in frames for text in frame.attrs.get("notices", ())}
        with without_notices() as texts:
            yield texts
        for text in (text for text in texts if text not in told):
            notice(f"For {what}: {text}" if frames else text)

    @property
    def _for_matrices(self) -> dict[str, Any]:
        return {"profile": self.measures.profile, "rescale": self.measures.rescale}

    def _write_matrix(self, fit: Fit) -> None:
        options, keywords = self.options, self._for_matrices
        if options.output is not None:
            with self._notices_for("the matrix in --output", fit) as notices:
                frame, states = fit.matrix_frame(**keywords), fit._model.row_names
            wording, is_square = self._wording(fit), len(frame) == len(states) ** 2
            if export.is_workbook(options.output):
                frame, states = wording.frame(frame), tuple(map(wording.name, states))
            rows = export.frame_rows(frame)
            if is_square:
                matrix = frame["probability"].to_numpy().reshape(len(states), -1)
                rows = export.matrix_rows(matrix, states)
            if export.is_workbook(options.output):
                others = self.measures.sheets(
                    {name: wording.frame(one) for name, one in self._frames.get(fit, {}).items()}
                )
                if others:
                    facts = _about_matrix(frame.attrs["profile"], self.measures.rescale, notices)
                    others["about"] = [*others["about"], *(("Sheet", *fact) for fact in facts)]
                export.write_sheets(options.output, {"Sheet": rows} | others)
            else:
                export.write_rows(options.output, rows)

    def _write_draws(self, fit: Fit) -> None:
        options, keywords = self.options, self._for_matrices
        if options.draws_output is not None:
            with self._notices_for("--draws-output", fit):
                draws = fit.draw_matrices(**keywords, profiles=self.measures.profiles or None)
            export.write_rows(options.draws_output, export.frame_rows(draws))

    def _write_pictures(self, fit: RecordFit, checks: Any, failures: Failures) -> None:
        options, scenario = self.options, self.measures.keywords("plot", fit)
        frames = {k: v for k, v in self._frames.get(fit, {}).items() if k != "intervals"}
        if frames:
            scenario["tables"] = self.measures.titled(frames, fit)
        if options.plot is not None:
            from jaxmarkov.output.figures import write_overview
            from jaxmarkov.output.reports.fit_page import default_checks

            checks = default_checks(fit, scenario.get("versus")) if checks is None else checks
            with failures.kept(), self._notices_for("--plot", fit), self._wording(fit).in_plots():
                write_overview(options.plot, fit, checks, **scenario)
        if options.report is not None:
            from jaxmarkov.output.reports.fit_page import write_fit_page

            with failures.kept():
                tables = scenario.pop("tables", None)
                write_fit_page(fit, options.report, checks, tables, scenario, self._wording(fit))
