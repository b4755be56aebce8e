"""The options of the commands that read subject records."""

from dataclasses import dataclass
from typing import Annotated, Any

from cyclopts import Group, Parameter

from jaxmarkov.cli.options import LABELS, given
from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.data.groups import subject_groups


@Parameter(name="*", group=Group("Records", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    """Where things are in the file.

    Parameters
    ----------
    subject
        The column that identifies subjects. Default: `subject`.
    time
        The column of numbers or dates. Default: `time`.
    state
        The column of states. Default: `state`.
    date_order
        `dmy`, `mdy` or `ymd`, where dates leave it in doubt.
    gaps
        If the time column holds gaps: since the `previous` row, or until the `next`. `none` if it
        only looks so.
    wide
        For a row per subject, each wave's column and time: `w0=0,w1=12`.
    events
        For a row per subject, the first state and then each other's time and flag columns:
        `well,ill=rtime:recur,dead=dtime:death`.
    """

    subject: str | None = None
    time: str | None = None
    state: str | None = None
    date_order: str | None = None
    gaps: str | None = None
    wide: str | None = None
    events: str | None = None


@Parameter(name="*", group=Group("Records", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class ObservationOptions:
    """What the rows mean.

    Parameters
    ----------
    cycle
        A cycle's length in the time column's unit, `1/12`, or for dates, `30d` or `1m`. Default: 1.
    observed
        `visits` if rows are snapshots; `changes` if every change of state is a row, which is the
        default for `piecewise` and `--events`.
    exact
        States whose cycle of entry is known, such as death.
    missing
        Labels that mean the state is unknown, besides a blank.
    state_set
        A label that stands for several states: `alive=well,ill`. Repeatable.
    weights
        A column that says how many subjects each history stands for.
    survey_weights
        In its place, a column of sampling weights. Standard errors then are robust.
    same_cycle
        Of two rows in one cycle, keep the `later` (default), or `refuse` them.
    keep_events
        Count a change of state that shares a cycle with another in the next cycle, so none is lost.
    """

    cycle: str | None = None
    observed: str | None = None
    exact: Annotated[str | None, LABELS] = None
    missing: Annotated[str | None, LABELS] = None
    state_set: Annotated[tuple[str, ...], LABELS] = ()
    weights: str | None = None
    survey_weights: str | None = None
    same_cycle: str | None = None
    keep_events: bool = False


@Parameter(name="*", group=Group("Covariates", sort_key=2.5))
@dataclass(frozen=True, kw_only=True)
class CovariateOptions:
    """What the moves depend on.

    Parameters
    ----------
    covariates
        A formula for every move: `"age + sex"`.
    link
        `logit` (default) for odds ratios, or `scaled` for probability ratios.
    move_covariates
        More terms for some moves: `well:ill=nodes`. Repeatable.
    drop_term
        Leave a term out: `age@well:dead`, or in one interval, `age@well:dead@2`. Repeatable.
    share
        Give some moves one coefficient: `age@well:dead,ill:dead`. Repeatable.
    drop_incomplete
        Leave out subjects who lack a covariate.
    """

    covariates: str | None = None
    link: str | None = None
    move_covariates: tuple[str, ...] = ()
    drop_term: tuple[str, ...] = ()
    share: tuple[str, ...] = ()
    drop_incomplete: bool = False


@Parameter(name="*", group=Group("Checks of fit", sort_key=7))
@dataclass(frozen=True, kw_only=True)
class CheckOptions:
    """How the fit is compared with the records.

    Parameters
    ----------
    checks
        Compare with Kaplan-Meier, prevalence and the moves seen, and test the Markov assumption
        or, for hidden states, the pseudo-residuals.
    group
        A column of groups to check within.
    check_replicates
        Simulated cohorts to refit, for p-values that allow for the fitting.
    phases
        Fit Coxian models with up to this many phases to the times of absorption.
    folds
        Cross-validate with so many folds of the subjects: the held-out log-likelihood of each
        model that is compared, and the calibration of the one that is chosen.
    """

    checks: bool = False
    group: str | None = None
    check_replicates: int = 0
    phases: int = 0
    folds: int | None = None

    def check(self, cohort: Cohort, is_mixed: bool) -> None:
        """Refuse, before the fit, the checks that the model will not allow."""
        if given(self):
            from jaxmarkov.checks.check_fit import require_possible

            require_possible(cohort, is_mixed, self.check_replicates, self.phases)
        if self.group is not None:
            subject_groups(cohort.histories, self.group, "--group")

    def run(self, fit: Any, progress: Any) -> Any:
        """The checks, if any of these options was given."""
        if not given(self):
            return None
        from jaxmarkov.checks.check_fit import check_fit

        return check_fit(
            fit,
            replicates=self.check_replicates,
            phases=self.phases,
            folds=self.folds or 0,
            progress=progress,
        )
