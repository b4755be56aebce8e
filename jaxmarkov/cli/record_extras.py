"""What a command that fits records can add to the fit: its checks, and tables of its subjects."""

from typing import TYPE_CHECKING

from jaxmarkov.cli.console import tell
from jaxmarkov.cli.output_options import OutputFile
from jaxmarkov.errors import InputError
from jaxmarkov.options.for_analyses import CheckOptions, ForecastOption, OwnColumnsOption
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.records.groups import subject_groups
from jaxmarkov.results.records.record_fit import RecordFit, forecast_cycles
from jaxmarkov.runtime.workers import Progress

if TYPE_CHECKING:
    from jaxmarkov.analysis.checks.fit_checks import FitChecks


class SubjectFiles(ForecastOption, OwnColumnsOption):
    SECTION = ForecastOption.SECTION

    decode: OutputFile = None
    """Write each visit's state probabilities and the most likely path to this file."""
    prognosis: OutputFile = None
    """Write each visit's state probabilities from the past alone, and each subject's life
    expectancy, with intervals, to this file."""
    effects: OutputFile = None
    """Write the predicted random effects to this file."""

    def check(self, options: RecordOptions) -> None:
        """Refuse, before the fit, a table that cannot be made."""
        if forecast_cycles(self.forecast) and self.decode is None and self.prognosis is None:
            raise InputError("--forecast adds rows to a table. Name its file with --decode.")
        if self.own_columns and self.decode is None:
            tell("Notice", "--own-columns has no effect without --decode.")
        if self.effects is not None and not options.has_random:
            raise InputError("--effects writes predicted random effects. Add --random, or drop it.")


class CheckFlags(CheckOptions):
    SECTION = CheckOptions.SECTION

    checks: bool = False
    """Compare with Kaplan-Meier, prevalence and the moves seen, and test the Markov assumption or,
    for hidden states, the pseudo-residuals."""

    @property
    def is_asked(self) -> bool:
        """Any of these flags asks for the checks."""
        return any(self.given.values())

    def check(self, cohort: Cohort, options: RecordOptions) -> None:
        """Refuse, before the fit, the checks that the model will not allow."""
        if self.is_asked:
            from jaxmarkov.analysis.checks.check_fit import require_possible

            unseen = (
                options.classes > 1,
                options.substates,
                options.has_random,
                options.visit_process,
            )
            is_timed = cohort.covariates.design.has_state_time
            require_possible(cohort, is_timed or any(unseen), self.replicates, self.phases)
        if self.group is not None:
            subject_groups(cohort.histories, self.group, "--group")

    def run(self, fit: RecordFit, progress: Progress) -> "FitChecks | None":
        """The checks, if they were asked for."""
        if not self.is_asked:
            return None
        from jaxmarkov.analysis.checks.check_fit import check_fit

        return check_fit(
            fit, replicates=self.replicates, phases=self.phases, folds=self.folds, progress=progress
        )
