"""Sending a fit to standard output and to the files that were asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxmarkov.cli.console import NOT_CONVERGED, show_json, tell
from jaxmarkov.cli.measures import MeasureOptions
from jaxmarkov.cli.options import OutputOptions, UncertaintyOptions
from jaxmarkov.errors import InputError
from jaxmarkov.report.export import check_output, frame_rows, write_matrix, write_rows
from jaxmarkov.summary import Section, Summary, frame_table

_PICTURES = (".png", ".svg", ".pdf")


def check_destinations(inputs: Sequence[Path], **paths: Path | None) -> None:
    """Refuse, before any long work, a file that is an input or is named twice."""
    taken: dict[Path, str] = {}
    for name, path in paths.items():
        if path is None:
            continue
        flag = "--" + name.replace("_", "-")
        check_output(path, inputs, flag)
        if (earlier := taken.setdefault(path.resolve(), flag)) != flag:
            raise InputError(f"{path}: both {earlier} and {flag} name it. Give two paths.")


@dataclass(frozen=True)
class Delivery:
    """Destinations that are known to be usable."""

    options: OutputOptions
    measures: MeasureOptions

    @classmethod
    def checked(
        cls,
        options: OutputOptions,
        inputs: Sequence[Path],
        measures: MeasureOptions,
        resampling: UncertaintyOptions | None = None,
        **others: Path | None,
    ) -> Delivery:
        """Refuse what cannot be delivered. ``resampling`` is None for a fit that already exists."""
        named = {name: path for name, path in vars(options).items() if isinstance(path, Path)}
        check_destinations(inputs, **named, **others)
        if options.plot is not None and options.plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {options.plot}: end the name in {', '.join(_PICTURES)}.")
        if options.draws_output and resampling and not (resampling.draws or resampling.bootstrap):
            raise InputError("--draws-output needs draws to write. Add --draws 1000.")
        measures.names()
        return cls(options, measures)

    def describe(self, fit: Any, checks: Any = None, *, skip: str = "") -> dict[str, Any] | str:
        """The fit and its measures, as JSON values or as text less section ``skip``."""
        frames = self.measures.frames(fit)
        if self.options.json:
            tables = {name: frame.to_dict("records") for name, frame in frames.items()}
            extra = {
                "intervals": tables.pop("intervals", None),
                "measures": tables,
                "checks": checks and checks.to_dict(),
            }
            return fit.to_dict() | {name: value for name, value in extra.items() if value}
        summary = fit.summary(notices=False)
        sections = [section for section in summary.sections if section.title != skip]
        sections += [
            Section(name.replace("_", " ").capitalize(), [frame_table(frame)])
            for name, frame in frames.items()
        ]
        return "\n\n".join(map(str, [Summary(summary.title, sections), *filter(None, [checks])]))

    def send(self, fit: Any, checks: Any = None, *, skip: str = "") -> int:
        """Print the fit, write its files and return the exit status."""
        for notice in fit.notices:
            tell("Notice", notice)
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
            print(shown)
        else:
            show_json(shown)

    def write_files(self, fit: Any, checks: Any = None) -> None:
        """The fit itself is saved first, as all else can be made from it."""
        options, profile = self.options, self.measures.profile
        if options.save is not None:
            fit.save(options.save)
        if options.output is not None and len(fit._model.transitions.entries) > 1:
            write_rows(options.output, frame_rows(fit.matrix_frame(profile=profile)))
        elif options.output is not None:
            write_matrix(options.output, fit.matrix(profile=profile), fit.states)
        if options.draws_output is not None:
            write_rows(options.draws_output, frame_rows(fit.draw_matrices(profile=profile)))
        if options.plot is not None:
            from jaxmarkov.checks.check_fit import can_be_checked, check_fit
            from jaxmarkov.report.figures import write_overview

            checks = check_fit(fit) if checks is None and can_be_checked(fit) else checks
            write_overview(options.plot, fit, checks, profile=profile, **self.measures.how(fit))
        if options.report is not None:
            from jaxmarkov.report.page import write_report

            write_report(
                fit, options.report, checks=checks, profile=profile, **self.measures.how(fit)
            )
