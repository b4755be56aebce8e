"""The user's own words for states, covariates and strategies, put into what a reader sees.

Results keep the names that the data have. A table, a sentence or a plot's text is reworded last.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.design import Design, formula_variables
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.labels import as_label, quote
from jaxmarkov.notation.numbers import is_number, parse_number
from jaxmarkov.reading.files.entries import Entries
from jaxmarkov.results.questions.captions import readable_term
from jaxmarkov.summary import Facts, Paragraph, Passage, Section, Summary, Table, Verbatim

if TYPE_CHECKING:
    import pandas as pd

_OF_A_PLAN = ("strategies", "rewards", "inputs")
_KEYS = ("title", "currency", "states", "covariates", "levels", *_OF_A_PLAN)
_PLAN_COLUMNS = {
    "strategy": "strategies",
    "versus": "strategies",
    "reward": "rewards",
    "input": "inputs",
}
# Only in these columns can a number be a state's name.
_STATE_COLUMNS = re.compile(r"(true )?state|from|to|from \\ to|true \\ seen")
# Within a sentence, a bare word is taken for a name only at its start, or after one of these.
_WORDS = "in into of from to on and by over"
_LEADS = ('"', ", ", "; ", ": ", *(rf"\b{word} " for word in _WORDS.split()))
# An article is a name only where no noun can follow it.
_NOT_AN_ARTICLE = r"(?!(?:[Aa]n?|[Tt]he) (?!(?:and|or|to|over|has|is|for|on)\b)\w)"
# A number in a sentence is a state's name after the first of these and before the second.
_BEFORE_A_STATE = ("in ", "into ", "out of ", "entering ", "leaving ")
_AFTER_A_STATE = r"$|[;.,](?!\d)| (?:and|at|until|after|depended|0\.\d)"
_STATE_FACTS = re.compile(r"Start|Target|Versus starts in|States|Absorbing.*|Exact.*")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?"


def _any_of(texts: Iterable[str]) -> str:
    """The longest first, so that a name is never taken for its beginning."""
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"


def _texts(entries: Entries) -> dict[str, str]:
    for key, text in entries.values.items():
        if not isinstance(text, str) or not text.strip():
            raise entries.error(key, 'give its label as text, in "quotes".')
    return dict(entries.values)


def _level_key(value: object) -> str:
    number = parse_number(text := as_label(value))
    return text if number is None else f"{number:.6g}"


def _require_distinct(table: Entries, known: Iterable[str], key: Any = str) -> None:
    """Two names that a reader sees as one would be merged in a table."""
    labels, owners = {key(name): text for name, text in _texts(table).items()}, dict[str, str]()
    for name in known:
        if (other := owners.setdefault(shown := labels.get(name, name), name)) != name:
            raise table.error("", f'"{other}" and "{name}" would both be "{shown}". Change one.')


def _note_unknown(table: Entries, known: Iterable[str], key: Any = str) -> None:
    known = list(dict.fromkeys(known))
    for name in (name for name in table.values if key(name) not in known):
        notice(
            f"{table.place(name)} labels nothing here. The names are {quote(known, 20) or 'none'}."
        )


@dataclass(frozen=True, eq=False)
class Wording:
    """Without any labels, it still turns moves and terms into words.

    Attributes:
        names: The label of each state or covariate that has one.
        of_a_plan: The same for a plan's strategies, rewards and inputs, which may share names.
        levels: For some covariates, the label of each level.
        is_given: Whether the user gave any of this.
    """

    title: str | None = None
    currency: str = ""
    names: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    states: tuple[str, ...] = ()
    designs: tuple[Design, ...] = ()
    is_given: bool = False
    of_a_plan: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        entries: Entries,
        models: Sequence[Model],
        of_a_plan: Mapping[str, list[str]] = {},
        by: str | None = None,
    ) -> "Wording":
        """From a table of labels. One that fits no name of these models gets a notice."""
        entries.only(_KEYS)
        designs = tuple(model.design for model in models)
        states = tuple(dict.fromkeys(state for model in models for state in model.states))
        variables = [name for design in designs for name in design.variables]
        variables += [by] if by else []
        names: dict[str, str] = {}
        for kind, known in {"states": states, "covariates": variables}.items():
            _note_unknown(table := entries.table(kind), known)
            _require_distinct(table, known)
            for name, label in _texts(table).items():
                if names.setdefault(name, label) != label:
                    raise table.error(name, "this name has another label too. Give it one.")
        for kind, known in {**of_a_plan, "levels": variables}.items():
            _note_unknown(entries.table(kind), known)
        for kind, known in of_a_plan.items():
            _require_distinct(entries.table(kind), known)
        planned = {kind: _texts(entries.table(kind)) for kind in of_a_plan}
        levels = {}
        for name, table in entries.table("levels").named().items():
            choices = [c for d in designs if name in d.variables for c in d.choices(name)]
            if choices:
                _note_unknown(table, map(_level_key, choices), _level_key)
                _require_distinct(table, map(_level_key, choices), _level_key)
            levels[name] = {_level_key(key): text for key, text in _texts(table).items()}
        own = _texts(
            replace(entries, values={k: v for k, v in entries.values.items() if k in _KEYS[:2]})
        )
        title, currency = own.get("title"), own.get("currency", "")
        return cls(title, currency, names, levels, states, designs, bool(entries.values), planned)

    @classmethod
    def of(cls, labels: object, models: Sequence[Model], by: str | None = None) -> "Wording":
        """From a TOML file or a mapping that is such a table or, like a plan, has one.

        ``by`` is the column of which the models are for one value.
        """
        return cls.read(label_entries(labels), models, by=by)

    def money(self, text: str) -> str:
        """A formatted amount in the currency. One that is written as a word follows it."""
        if self.currency[-1:].isalpha():
            return f"{text} {self.currency}"
        return re.sub(r"^-?", lambda sign: sign[0] + self.currency, text)

    def name(self, name: str) -> str:
        return self.names.get(name, name)

    def _in_plan(self, kind: str, name: str) -> str:
        return Verbatim(self.of_a_plan.get(kind, {}).get(name, name))

    def strategy(self, name: str) -> str:
        return self._in_plan("strategies", name)

    def reward(self, name: str) -> str:
        return self._in_plan("rewards", name)

    def input(self, name: str) -> str:
        return self._in_plan("inputs", name)

    def parameter(self, name: str) -> str:
        """An input of a plan, or a parameter of its fit."""
        return self.of_a_plan.get("inputs", {}).get(name) or self.text(name)

    def level(self, covariate: str, value: object) -> str:
        return self.levels.get(covariate, {}).get(_level_key(value), as_label(value))

    @cached_property
    def _choices(self) -> dict[str, list[Any]]:
        return {name: d.choices(name) for d in self.designs for name in d.variables}

    def _factor(self, design: Design, factor: str, part: str) -> str:
        """``part`` is one factor's share of a column's name."""
        names = [factor] if factor in design.variables else formula_variables(factor)
        level = re.fullmatch(rf"{re.escape(factor)}\[(?:T\.)?(.*)\]", part)
        choices = (
            [_level_key(c) for c in self._choices.get(names[0], ())] if len(names) == 1 else []
        )
        if level and _level_key(level[1]) in choices and not part.startswith(("I(", "s(")):
            coded = re.findall(
                rf"{re.escape(factor)}\[T\.(.*?)\](?=:|$)", "\n".join(design.columns), re.MULTILINE
            )
            others = [c for c in choices if c not in map(_level_key, coded)]
            own = level[1] if level[1] in choices else _level_key(level[1])
        elif part == names[0] and names[0] in self.levels and choices == ["0", "1"]:
            others, own = ["0"], "1"
        else:
            plain = readable_term(part).removesuffix(" = True")
            return re.sub(
                rf"(?<![\w.])`?({_any_of(names)})`?(?![\w.(])", lambda m: self.name(m[1]), plain
            )
        against = f" versus {self.level(names[0], others[0])}" if len(others) == 1 else ""
        return f"{self.name(names[0])}: {self.level(names[0], own)}{against}"

    @cached_property
    def _terms(self) -> dict[str, str]:
        """The words for each column of the designs and for each term, however they are spelt."""
        terms: dict[str, str] = {}
        for design in self.designs:
            for column, factors in zip(design.columns, design.factors, strict=True):
                parts = re.fullmatch(
                    ":".join(rf"({re.escape(f)}(?:\[.*?\])?)" for f in factors), column
                )
                try:
                    words = [
                        self._factor(design, f, parts[k + 1])
                        for k, f in enumerate(factors)
                        if parts
                    ]
                except (InputError, IndexError):
                    continue
                whole = [self._of_a_whole_factor(design, factor) for factor in factors]
                terms.setdefault(":".join(factors), " by ".join(whole))
                terms |= dict.fromkeys(
                    (column, readable_term(column)), " by ".join(words) or column
                )
        return terms

    def _of_a_whole_factor(self, design: Design, factor: str) -> str:
        """A recoded category goes by its covariate's name."""
        if (
            re.match(r"(C|factor|relevel)\(", factor)
            and len(names := formula_variables(factor)) == 1
        ):
            return self.name(names[0])
        return (
            self.name(factor)
            if factor in design.variables
            else self._factor(design, factor, factor)
        )

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        # A plan's names are often ordinary words, so its sentences are built with their labels.
        states, words = _any_of(self.states), [n for n in self.names if not is_number(n)]
        terms = [term for term in self._terms if term not in self._choices]
        levels = _any_of(as_label(c) for choices in self._choices.values() for c in choices)
        leads = "|".join(["^", *(f"(?<={lead})" for lead in _LEADS)])
        before = "|".join(rf"(?<=\b{lead})" for lead in _BEFORE_A_STATE)
        before += r"|(?:^|(?<=, ))(?=\d+ 0\.\d)"
        return re.compile(
            rf"(?P<formula>(?<!\S)`[^`]*`(?![\w\[:]))|(?<![\w.])(?:(?P<term>{_any_of(terms)})"
            rf"|(?P<covariate>{_any_of(self._choices)})=(?P<value>{_NUMBER}(?![\w+])|{levels})"
            rf"|(?P<origin>{states})(?::| to (?=(?:{states})(?:$|,)))(?P<end>{states})"
            rf'|(?<=")(?P<quoted>{states})(?=")'
            rf"|(?:{before})(?P<numbered>{states})(?={_AFTER_A_STATE})"
            rf"|(?:{leads}){_NOT_AN_ARTICLE}(?P<word>{_any_of(words)}))(?![\w=])"
        )

    def _reworded(self, match: re.Match[str]) -> str:
        if match["formula"]:
            return self._terms.get(match[0], match[0])
        if match["term"]:
            return self._terms[match["term"]]
        if name := match["covariate"]:
            mark = ":" if self._choices[name] else ""
            return f"{self.name(name)}{mark} {self.level(name, match['value'])}"
        if match["origin"]:
            return f"{self.name(match['origin'])} to {self.name(match['end'])}"
        if (word := match["word"]) in self._terms and match.string.startswith(" on ", match.end()):
            return self._terms[word]
        return self.name(word or match["quoted"] or match["numbered"])

    def text(self, text: str) -> str:
        """A name, or a sentence with names in it."""
        if isinstance(text, Verbatim):
            return text
        return self.names.get(text) or self._pattern.sub(self._reworded, text)

    def cell(self, column: str, value: str) -> str:
        if self.of_a_plan and column in _PLAN_COLUMNS:
            return self._in_plan(_PLAN_COLUMNS[column], value)
        if self.of_a_plan and column == "parameter":
            return self.parameter(value)
        if self._choices.get(column):
            return self.level(column, value)
        if column == "term" and value in self._terms:
            return self._terms[value]
        if column in ("scenario", "subgroup") or (
            is_number(value) and not _STATE_COLUMNS.fullmatch(column)
        ):
            return value
        return self.text(value)

    def _heading(self, name: str, first: str) -> str:
        if isinstance(name, Verbatim):
            return name
        spaced = {key.replace("_", " "): label for key, label in self.names.items()}
        return spaced[name] if name in spaced and not is_number(name) else self.cell(first, name)

    def _fact(self, name: str, value: str) -> tuple[str, str]:
        is_list = all(map(is_number, parts := value.split(", ")))
        if is_list and _STATE_FACTS.fullmatch(name):
            return name, ", ".join(map(self.name, parts))
        return self.text(name), value if is_list else self.text(value)

    def block(self, block: Any) -> Any:
        """A paragraph, some facts or a table. Anything else stays as it is."""
        if isinstance(block, Paragraph):
            return replace(block, text=self.text(block.text))
        if isinstance(block, Facts):
            return Facts([self._fact(*item) for item in block.items])
        if not isinstance(block, Table):
            return block
        variables = {name.replace("_", " "): name for name in self._choices}
        columns = [variables.get(name, name) for name in block.header]
        numbers = [name for name in block.header if is_number(name)]
        are_states = numbers == [state for state in self.states if state in numbers]
        corner = "state" if are_states or "\\" in columns[0] else ""
        return Table(
            [self._heading(name, corner) for name in block.header],
            [tuple(map(self.cell, columns, row)) for row in block.rows],
            block.caption and self.text(block.caption),
        )

    def section(self, section: Section) -> Section:
        blocks: list[Passage] = [*map(self.block, section.blocks)]
        return Section(self.text(section.title), blocks)

    def summary(self, summary: Summary) -> Summary:
        """For the console, where only labels that were given are used."""
        if not self.is_given:
            return summary
        return Summary(self.title or summary.title, [*map(self.section, summary.sections)])

    def frame(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        """The same for a table in a workbook. Its headings stay, for the programs that read it."""
        if not self.is_given:
            return frame
        frame = frame.copy()
        for name in frame.columns:
            if name in self.levels or frame[name].dtype.kind not in "fiub":
                distinct = (value for value in frame[name].dropna().unique())
                labels = {value: self.cell(name, as_label(value)) for value in distinct}
                frame[name] = frame[name].map(labels)
        return frame

    @contextmanager
    def in_plots(self) -> Iterator[None]:
        """Have the plots that are drawn in this block use these words."""
        token = IN_PLOTS.set(self)
        try:
            yield
        finally:
            IN_PLOTS.reset(token)


IN_PLOTS: ContextVar[Wording | None] = ContextVar("wording", default=None)


def label_entries(labels: object) -> Entries:
    """The table of labels in a file or a mapping, which may be a whole plan."""
    entries = Entries.read({} if labels is None else labels, "The labels")
    return (entries.table("labels") if "labels" in entries.values else entries).only(_KEYS)
