"""What the words in a published life table mean."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

MALE, FEMALE, BOTH = "male", "female", "both sexes"

_SEX_WORDS = {
    MALE: "m h male males man men boys mle homme hommes hombre hombres m\xe4nner m\xe4nnlich",
    FEMALE: "f w female females woman women girls fmle femme femmes mujer mujeres frauen weiblich",
    BOTH: "t total both persons all btsx",
}
_SEXES = {word: sex for sex, listed in _SEX_WORDS.items() for word in listed.split()}
_AGE_NAMES = {"age", "ages", "agegrp", "agegroup", "ageband", "alter", "\xe2ge", "edad"}
_AGE_FILLERS = {
    *("x", "n", "to", "exact", "attained", "completed", "at", "last", "birthday", "start", "from"),
    *("group", "grp", "band", "interval", "class", "range", "in", "of", "year", "years", "yrs"),
}
_YEAR_NAMES = {"year", "yr", "calendar year", "period", "time period", "ref date"}
_SYMBOLS: dict[str, Literal["rate", "probability", "survival"]] = {
    **dict.fromkeys(("mx", "nmx", "mxn", "mux", "m", "mu", "rate", "rates", "hazard"), "rate"),
    **dict.fromkeys(("qx", "nqx", "qxn", "q", "probability", "prob"), "probability"),
    **dict.fromkeys(("px", "npx"), "survival"),
}
_OF_DEATH = {"death", "deaths", "die", "dying", "mortality", "hazard"}
_CHANCES = {"probability", "probabilities", "prob", "p", "risk"}
_NOT_THE_ESTIMATE = {"e", "error", "se", "sd", "ci", "lower", "upper", "log", "cumulative"}
_OTHER_FUNCTIONS = {"lx", "nlx", "dx", "ndx", "tx", "ex", "ax", "nax", "n", "sx", "mex"}
_OF_OTHER_FUNCTIONS = {"expectancy", "expectation", "number", "lives", "survivors", "lived"}
_PER = r"(?:per |/ ?)(1(?:[,. ]?000|0[,. ]?000|00[,. ]?000|00))(?!\d)|^(10{3,5}) ?[qm]"
_AGE = (
    r"(?:ages?d? ?|y_?)?(?:(?P<under><|lt|under|less than)|>=?|\u2265|ge|over)? ?"
    r"(?P<start>\d+(?:\.\d+)?) ?(?:years?|yrs?|y)? ?"
    r"(?:(?:[-\u2010-\u2015\u2212/]|to) ?(?P<end>\d+)?)? ?(?:\+|plus)? ?(?:years?|yrs?|y|ans)? ?"
    r"(?:old)? ?(?:(?:and|or|&) (?:over|older|above|more|up))? ?(?:years)? ?\**"
)


class Measure(NamedTuple):
    """What a column of mortality holds.

    Attributes:
        rank: Of several columns, that with the lowest is used.
        spans_band: Whether the name says that a probability is for a whole band of ages, or for
            one year. None if it does not say.
    """

    kind: Literal["rate", "probability", "survival"]
    rank: int
    spans_band: bool | None = None


def words_of(text: str) -> list[str]:
    """In lower case, with "q(x)" and "q_x" as "qx", and "AgeGrp" as two words."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).casefold()
    text = re.sub(r"(?<![^\W\d_])(n?[qmpldeta])(?:\(x(?:, ?n)?\)|[_ ]x(?![^\W_]))", r"\1x", text)
    return re.findall(r"[^\W\d_]+", re.sub(r"\b([qm]x)([mf])\b", r"\1 \2", text))


@lru_cache(maxsize=1024)
def age_rank(name: str) -> int:
    """0 if this is no name for the age, and otherwise higher for a surer name."""
    words = {word for word in words_of(name) if len(word) == 1 or word not in _SEXES}
    if not words or not words <= _AGE_NAMES | _AGE_FILLERS:
        return 0
    if "to" in words and not words & {"x", "from"}:
        return 0  # The end of a band.
    return int(words == {"x"}) + 2 * bool(words & _AGE_NAMES) + (words == {"age"})


def is_year(name: str) -> bool:
    return " ".join(words_of(name)) in _YEAR_NAMES


def is_sex(name: str) -> bool:
    return words_of(name) in (["sex"], ["gender"], ["sexe"], ["sexo"], ["geschlecht"])


def sex_in(text: str, *, letters: bool = False) -> str | None:
    """The one sex that a text names. With ``letters``, M and F count too."""
    words = [word for word in words_of(text) if letters or len(word) > 1]
    named = {_SEXES[word] for word in words if word in _SEXES}
    if "m" in words and len(words) > 1 and FEMALE in named:
        named.discard(MALE)  # The rate m of women.
    single = named - {BOTH}
    return (single or named).pop() if len(single or named) == 1 else None


def names_only_a_sex(text: str) -> bool:
    words = set(words_of(text)) - {"sexes", "mortality"}
    return len(words) == 1 and words <= _SEXES.keys()


def sexes_of(labels: Sequence[str]) -> list[str | None]:
    """What each value of a column of sexes means. Beside H for hombre, M is for mujer."""
    is_spanish = {"h", "m"} <= {label.casefold() for label in labels}
    meanings = [sex_in(x, letters=True) if names_only_a_sex(x) else None for x in labels]
    return [
        FEMALE if is_spanish and label.casefold() == "m" else meaning
        for label, meaning in zip(labels, meanings, strict=True)
    ]


def measure_in(text: str, *, letters: bool = False) -> Measure | None:
    """The kind of mortality that a text names. With ``letters``, M and F are sexes."""
    words = words_of(text)
    if letters and (letter := next((w for w in words[::-1] if w in ("f", "w", "m", "h")), None)):
        words.remove(letter)
    words = [word for word in words if len(word) == 1 or word not in _SEXES]
    if _NOT_THE_ESTIMATE & set(words):
        return None
    spans_band = None
    if {"nqx", "qxn", "npx"} & set(words) or re.search(r"x ?\+ ?n|\b5qx", text.casefold()):
        spans_band = True
    elif is_yearly(text):
        spans_band = False
    symbols = [word for word in words if word in _SYMBOLS and (len(words) == 1 or "x" in word)]
    if symbols:
        kind, is_phrase = _SYMBOLS[symbols[0]], len(words) > 1
    elif _OF_DEATH & set(words) and _CHANCES & set(words):
        kind, is_phrase = "probability", True
    elif {"rate", "rates", "hazard"} & set(words) and (_OF_DEATH | {"per"}) & set(words):
        kind, is_phrase = "rate", True
    else:
        return None
    order = list(_SYMBOLS).index(symbols[0]) if symbols else len(_SYMBOLS) + (kind != "rate")
    return Measure(kind, order + 100 * is_phrase + 200 * (kind == "survival"), spans_band)


def is_yearly(text: str) -> bool:
    """Whether a heading says that its values are for one year."""
    return bool(re.search(r"yearly|annual|per (person.)?year|\b1qx", text.casefold()))


def is_expectancy(text: str) -> bool:
    words = set(words_of(text))
    return bool(words & {"ex", "expectancy", "expectation"}) and not words & _NOT_THE_ESTIMATE


def is_chance_of_surviving(text: str) -> bool:
    """In words alone, which leave open whether it is for one year or since birth."""
    words = set(words_of(text))
    return bool(words & _CHANCES and words & {"survive", "surviving", "survival"})


def is_other_function(text: str) -> bool:
    """Whether this is a column of a life table that follows from its mortality."""
    return bool(set(words_of(text)) & (_OTHER_FUNCTIONS | _OF_OTHER_FUNCTIONS))


@lru_cache(maxsize=1024)
def is_known(name: str) -> bool:
    """Whether a life table's heading may have this name."""
    tests = (age_rank, is_year, is_sex, names_only_a_sex, measure_in, is_other_function)
    return any(test(name) for test in tests)


def denominator_in(texts: Iterable[str]) -> int:
    """For how many people the values are given, as in "per 1,000" or "%"."""
    for text in texts:
        if match := re.search(_PER, text.casefold()):
            return int(re.sub(r"\D", "", match[1] or match[2]))
        if mark := re.search(r"(?<!\d)(?<!\d )(%|\u2030)", text):
            return 100 if mark[1] == "%" else 1000
    return 1


def start_of(text: str) -> float | None:
    """The first age or year of a band such as "1-4", "<1 year", "[5, 10)" or "85 and over"."""
    match = re.fullmatch(_AGE, re.sub(r"^\[(\d+), ?\w+[)\]]$", r"\1", text).casefold())
    if match is None:
        return None
    return 0.0 if match["under"] else float(match["start"])


def latest_year_in(text: str) -> int:
    """0 if the text names none."""
    return max(map(int, re.findall(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)", text)), default=0)
