"""``jaxmarkov panel``, ``piecewise`` and ``hmm``."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxmarkov.api.pipeline import Pipeline
from jaxmarkov.cli.cluster import ProcessOptions
from jaxmarkov.cli.console import NOT_CONVERGED, announcer, progress_bar, show_json, tell, write
from jaxmarkov.cli.delivery import Delivery, Failures, check_destinations, named_files
from jaxmarkov.cli.flags import command
from jaxmarkov.cli.measures import MeasureOptions
from jaxmarkov.cli.output_options import OutputOptions, output_files
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.cli.record_extras import CheckFlags, SubjectFiles
from jaxmarkov.options.for_records import ByOption, FitOptions, HiddenOptions, RecordOptions
from jaxmarkov.output.export import frame_rows, write_rows
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.results.records.record_fit import HiddenFit, PanelFit, PiecewiseFit, RecordFit
from jaxmarkov.summary import printable

_COMMON = "subject time state cycle allow exact covariates save report"


class _FitFlags(FitOptions, ByOption):
    pass


class _HiddenFlags(HiddenOptions, ByOption):
    pass


@dataclass(frozen=True)
class _Run:
    """The options of a command that fits records."""

    options: _FitFlags | _HiddenFlags
    measures: MeasureOptions
    checking: CheckFlags
    subjects: SubjectFiles
    out: OutputOptions
    processes: ProcessOptions

    def fit(self, kind: type[RecordFit], records: Path) -> int:
        """Fit, deliver, and return the exit status."""
        with progress_bar() as progress:
            # A command's settings always have its floor on staying.
            pipeline = Pipeline.of(kind, {"min_stay": 0.0, **self.options.given})
            options = pipeline.options
            tables = options.allow, options.misclassify, options.background, options.replicate_file
            inputs = [records, *named_files(*tables)]
            delivery = Delivery.checked(
                self.out, inputs, self.measures, options, **self._subject_files
            )
            self.subjects.check(options)
            configure_jax()
            leads = self.processes.join()

            def before_fitting(cohort: Cohort, options: RecordOptions) -> None:
                structure, design = cohort.structure, cohort.covariates.design
                if options.n_states is None or str(options.n_states).isdecimal():
                    delivery.check_model(
                        structure.states, structure.absorbing, design, options.classes
                    )
                    self.measures.check_inputs(structure.states, design, options)
                self.checking.check(cohort, options)
                if leads and options.by is None:
                    announcer(self.out.json)(cohort.summary)

            def before_resampling(fit: RecordFit | dict[str, RecordFit]) -> None:
                if leads and isinstance(fit, dict):
                    self._save_groups(fit, delivery, inputs)
                elif leads:
                    delivery.save(fit)

            fit = replace(
                pipeline,
                options=RecordOptions.of(
                    {**options.given, "progress": progress if leads else None}
                ),
                before_fitting=before_fitting,
                before_resampling=before_resampling,
            ).run(records)
        self.processes.leave()
        if not leads:
            return 0
        if isinstance(fit, dict):
            return self._send_groups(fit, delivery, inputs)
        delivery.save(fit)
        checks, failures = None, Failures()
        with failures.kept():
            checks = self._checks(fit)
        with failures.kept():
            delivery.send(fit, checks, skip="Data")
        self._write_subjects(fit, self._subject_files, failures)
        failures.report()
        return 0 if fit.converged else NOT_CONVERGED

    def _checks(self, fit: RecordFit) -> Any:
        with progress_bar() as progress:
            return self.checking.run(fit, progress)

    @property
    def _subject_files(self) -> dict[str, Path]:
        """The tables of subjects that were asked for, by the methods that make them."""
        return output_files(self.subjects)

    def _write_subjects(self, fit: RecordFit, paths: dict[str, Path], failures: Failures) -> None:
        for name, path in paths.items():
            keywords = self.measures.keywords(name, fit)
            keywords |= {} if name == "effects" else {"forecast": self.subjects.forecast}
            keywords |= {"own_columns": self.subjects.own_columns} if name == "decode" else {}
            with failures.kept(), progress_bar():
                write_rows(path, frame_rows(getattr(fit, name)(**keywords)))

    def _save_groups(
        self, fits: dict[str, RecordFit], delivery: Delivery, inputs: list[Path]
    ) -> tuple[dict[str, Delivery], dict[str, dict[str, Path]]]:
        """Save each group's fit. Gives the way to its other files, and its tables of subjects."""
        paths = output_files(self.out) | self._subject_files
        endings = [re.sub(r"[^\w.-]", "_", group) for group in fits]
        if len({ending.casefold() for ending in endings}) < len(endings):
            endings = [f"{number}-{ending}" for number, ending in enumerate(endings, 1)]
        deliveries, subject_files = {}, {}
        for (group, fit), ending in zip(fits.items(), endings, strict=True):
            files: Any = {
                name: path.with_stem(f"{path.stem}-{ending}") for name, path in paths.items()
            }
            check_destinations(inputs, **files)
            subject_files[group] = {name: files.pop(name) for name in self._subject_files}
            deliveries[group] = replace(delivery, options=replace(self.out, **files))
            deliveries[group].save(fit)
        return deliveries, subject_files

    def _send_groups(
        self, fits: dict[str, RecordFit], delivery: Delivery, inputs: list[Path]
    ) -> int:
        """One result with all the groups, and files of its own for each."""
        deliveries, subject_files = self._save_groups(fits, delivery, inputs)
        by, shown, failures = self.options.by, {}, Failures()
        for group, fit in fits.items():
            self._write_subjects(fit, subject_files[group], failures)
            checks = None
            with failures.kept():
                checks = self._checks(fit)
            for notice in fit.notices:
                tell(f"Notice for {by}={printable(group)}", notice)
            with failures.kept():
                shown[group] = delivery.describe(fit, checks)
            with failures.kept():
                deliveries[group].write_files(fit, checks)
        failures.report()
        converged = all(fit.converged for fit in fits.values())
        if self.out.json:
            keys = ("log_likelihood", "n_parameters", "aic")
            totals = {key: sum(getattr(fit, key) for fit in fits.values()) for key in keys}
            show_json({"by": by, "converged": converged, **totals, "groups": shown})
        else:
            write(
                "\n\n".join(
                    f"{printable(f'{by} = {name}')}\n\n{text}" for name, text in shown.items()
                )
            )
        return 0 if converged else NOT_CONVERGED


@command(common=_COMMON)
def panel(
    records: Path,
    /,
    *,
    options: _FitFlags,
    measures: MeasureOptions,
    checking: CheckFlags,
    subjects: SubjectFiles,
    out: OutputOptions,
    processes: ProcessOptions,
) -> int:
    """Estimate the one-cycle transition matrix from subjects' visits, with or without covariates.

    For example, `jaxmarkov panel visits.csv --subject id --exact dead --covariates "age + sex"`.

    Parameters
    ----------
    records
        A CSV, Excel, Parquet, Stata, SAS, SPSS or R file with a row for each observation.
    """
    return _Run(options, measures, checking, subjects, out, processes).fit(PanelFit, records)


@command(common=f"cuts events {_COMMON}")
def piecewise(
    records: Path,
    /,
    *,
    options: _FitFlags,
    measures: MeasureOptions,
    checking: CheckFlags,
    subjects: SubjectFiles,
    out: OutputOptions,
    processes: ProcessOptions,
) -> int:
    """Estimate a transition matrix for each interval of time, and where the intervals meet.

    For example, `jaxmarkov piecewise changes.csv --cuts 0-2 --report cuts.html`.

    Parameters
    ----------
    records
        A data file with a row for each change of state, and for the end of follow-up.
    """
    return _Run(options, measures, checking, subjects, out, processes).fit(PiecewiseFit, records)


@command(common=f"misclassify n_states emission value {_COMMON}")
def hmm(
    records: Path,
    /,
    *,
    options: _HiddenFlags,
    measures: MeasureOptions,
    checking: CheckFlags,
    subjects: SubjectFiles,
    out: OutputOptions,
    processes: ProcessOptions,
) -> int:
    """Estimate a hidden Markov model from states that can be misread, or from measurements.

    For example, `jaxmarkov hmm labs.csv --n-states 3 --emission gaussian --value egfr`.

    Parameters
    ----------
    records
        A CSV, Excel, Parquet, Stata, SAS, SPSS or R file with a row for each observation.
    """
    return _Run(options, measures, checking, subjects, out, processes).fit(HiddenFit, records)
