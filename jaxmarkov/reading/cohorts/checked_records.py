"""From a file or a frame to cohorts, with recorded states or with hidden ones."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import LifeTable
from jaxmarkov.model.custom_emission import CustomEmission
from jaxmarkov.model.observation import ObservationSpec
from jaxmarkov.model.spec import Model
from jaxmarkov.model.structure import Structure
from jaxmarkov.notation.labels import parse_states
from jaxmarkov.notation.ranges import whole_numbers
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.background.sexes import matched_to_records
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import check_possible, observe
from jaxmarkov.reading.cohorts.hidden_states import observation_spec
from jaxmarkov.reading.cohorts.outcome_columns import (
    DeclaredOutcome,
    check_for_codes,
    parse_outcomes,
    value_codes,
    with_coded_states,
)
from jaxmarkov.reading.cohorts.preparation import prepare_cohort, read_records, settled
from jaxmarkov.reading.cohorts.replicate_weights import ReplicateWeights, read_replicate_weights
from jaxmarkov.reading.files.encodings import text_encoding
from jaxmarkov.reading.records.cleaning import without_repeats
from jaxmarkov.reading.records.histories import Histories

MAX_HIDDEN_STATES = 50


def _life_table(options: RecordOptions) -> LifeTable | None:
    if options.background is None:
        return None
    # Most fits have no life table, and start sooner without its reader.
    from jaxmarkov.reading.background.read_life_table import read_life_table

    return read_life_table(
        options.background,
        options.background_columns,
        options.background_sheet,
        options.background_year,
    )


def _with_sexes_matched(
    life_table: LifeTable | None, histories: Histories, options: RecordOptions
) -> LifeTable | None:
    if life_table is None:
        return None
    return matched_to_records(life_table, histories.table, options.background_sexes)


@dataclass(frozen=True, eq=False)
class CheckedRecords:
    """Records, with what the whole file says about their states.

    Attributes:
        structure: The permitted matrices, where states are recorded.
        observed: The family's kind of observation, unless the options name one.
        observations: Where states are hidden, how they show, for each number of them.
        life_table: That of background mortality, if any.
        replicates: A survey's replicate weights, if any.
    """

    histories: Histories
    options: RecordOptions
    structure: Structure | None = None
    observed: str = "visits"
    observations: tuple[ObservationSpec, ...] = ()
    custom: tuple[CustomEmission | None, ...] = ()
    life_table: LifeTable | None = None
    replicates: ReplicateWeights | None = None

    @classmethod
    def recorded(cls, source: object, options: RecordOptions, observed: str) -> "CheckedRecords":
        declared = () if options.states is None else parse_states(options.states)
        life_table = _life_table(options)
        histories = without_repeats(read_records(source, options, declared, life_table=life_table))
        structure = settled(histories, options)
        life_table = _with_sexes_matched(life_table, histories, options)
        replicates = read_replicate_weights(source, histories, options)
        return cls(
            histories, options, structure, observed, life_table=life_table, replicates=replicates
        )

    @classmethod
    def hidden(cls, source: object, options: RecordOptions) -> "CheckedRecords":
        if options.is_given("same_cycle"):
            raise InputError("A hidden model uses every row of a cycle. Drop --same-cycle.")
        state_column, states = options.state, options.states
        outcomes = parse_outcomes(options.emission, options.value, state_column)
        columns = [name for outcome in outcomes for name in outcome.columns]
        declared = () if None in columns or states is None else parse_states(states)
        life_table = _life_table(options)
        histories = read_records(source, options, declared, columns, life_table=life_table)
        histories = with_coded_states(histories, outcomes, value_codes(options))
        counts: list[int | None] = [None]
        if options.n_states is not None:
            counts = [*whole_numbers(options.n_states, "--n-states", MAX_HIDDEN_STATES)]
        observations = tuple(
            observation_spec(histories, outcomes, options, options.misclassify, count)
            for count in counts
        )
        custom = tuple(outcome.custom for outcome in outcomes)
        life_table = _with_sexes_matched(life_table, histories, options)
        return cls(
            histories,
            options,
            observations=observations,
            custom=custom,
            life_table=life_table,
            replicates=read_replicate_weights(source, histories, options),
        )

    def cohorts(self, histories: Histories) -> Iterator[Cohort]:
        """Some or all of the subjects, cleaned for each model in turn."""
        if self.structure is not None:
            cohort = prepare_cohort(
                histories, self.structure, self.options, self.observed, life_table=self.life_table
            )
            yield cohort.sampled_as(self.options, self.replicates)
        for spec in self.observations:
            table = replace(histories.table, notices=list(histories.notices))
            cohort = observe(
                replace(histories, table=table), spec, self.options, life_table=self.life_table
            )
            if cohort.histories.first.all():
                raise InputError(
                    f"{table.source}: every subject has only one row, so no move is seen. Check "
                    "--subject."
                )
            if not cohort.is_observed.any():
                raise InputError(
                    f"{table.source}: no row has a state or a value, so there is nothing to fit. "
                    "Check --state and --value."
                )
            for _, kind, column, levels in spec.sources:
                if not levels:
                    check_for_codes(cohort.histories, cohort.of(column), column, kind)
            yield cohort.sampled_as(self.options, self.replicates)


def reread(
    source: object,
    model: Model,
    settings: Mapping[str, object],
    changes: Mapping[str, object],
    observed: str,
) -> Cohort:
    """Further subjects, read under a fit's settings with some changes. None undoes a setting."""
    with text_encoding(RecordOptions.restored(changes).encoding):
        return new_cohort(source, model, RecordOptions.restored({**settings, **changes}), observed)


def new_cohort(source: object, model: Model, options: RecordOptions, observed: str) -> Cohort:
    """Further subjects, read under a fitted model's states and design."""
    if (spec := model.observation) is None:
        histories = without_repeats(read_records(source, options, model.states, fitted=model))
        cohort = prepare_cohort(histories, model.structure, options, observed, model.design)
        return replace(cohort, scale=(model.centre, model.spread))
    outcomes = [DeclaredOutcome(*pair) for pair in zip(spec.kinds, spec.columns, strict=True)]
    histories = read_records(
        source, options, spec.labels, [c for o in outcomes for c in o.columns], model
    )
    histories = with_coded_states(histories, outcomes, value_codes(options))
    cohort = observe(histories, spec, options, model.design)
    check_possible(cohort, model.possible_starts)
    return replace(cohort, scale=(model.centre, model.spread))
