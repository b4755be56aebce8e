"""Notices rewritten for someone who did not run the program, and put beside what they affect."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from jaxmarkov.output.reports.document import Caution
from jaxmarkov.summary import Facts, Paragraph, Section

_TECHNICAL = re.compile(
    r"(?<![\w-])--[a-z]|`[a-z_]+(=[^`]*)?`|\brows? \d|\bJSON\b|\w\(\)|\[\w+\]\."
)
_ADVICE = re.compile(
    r"(Add|Check|Consider|Correct|Declare|Drop|Fit with|Give|Keep|List|Name|Raise|Refit|Say|Try|"
    r"Use|Write|If|To)\b"
)
# A sentence may end in the numbers of some rows, or in the name of a column to consult.
_LOOK_UPS = re.compile(r"(?<=[a-z)]): (\d[\d, .]*(and [\d,]+ more)?|see \w+_\w+)\.?$")
# What a notice speaks of, and the titles of the sections that it then belongs in.
_TOPICS = {
    r"beyond the data|lies past": "Survival, extrapolated",
    r"Separation|coefficient|smooth|acceleration factor": "Covariates|ratios",
    r"\bcuts?\b": "Cut-points",
    r"random effect|quadrature": "Random effect",
    r"maxim(um|a)\b|\bstarts?\b ": "How far to trust it",
    r"\brows?\b|column|absorbing|\bevents\b|life table|is missing|daily|leaves out": "Data",
}


def _without_technical_parts(sentence: str) -> str:
    sentence = re.sub(r" \([^()]*\)", lambda m: "" if _TECHNICAL.search(m[0]) else m[0], sentence)
    cause, so, result = _LOOK_UPS.sub("", sentence).rstrip(".").partition(", so ")
    if so and _TECHNICAL.search(cause):
        cause, so, result = result[0].upper() + result[1:], "", ""
    first, *others = f"{cause}{so}{result}".split("; ")
    if _TECHNICAL.search(first) or _ADVICE.match(first):
        return ""
    return "; ".join([first, *(part for part in others if not _TECHNICAL.search(part))]) + "."


def for_a_reader(text: str) -> str:
    """Without row numbers, flags and advice. Nothing is left of a notice that is about those."""
    about, text = re.fullmatch(r"((?:In the \w+ \".*?\": )?)(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    sentences = re.split(r"(?<=[a-z\d)\"%]\.) (?=[A-Z`-])", text.removeprefix("From the fit: "))
    kept = list(map(_without_technical_parts, sentences))
    return about + " ".join(filter(None, kept)) if kept[0] else ""


def cautions(notices: Iterable[str]) -> list[Caution]:
    return [Caution(text) for text in dict.fromkeys(map(for_a_reader, notices)) if text]


def without_advice(section: Section) -> Section:
    """A summary's section, whose sentences may speak to whoever ran the program."""

    def plain(text: str) -> str:
        return for_a_reader(text) if _TECHNICAL.search(text) else text

    blocks = [
        replace(block, text=plain(block.text))
        if isinstance(block, Paragraph)
        else Facts([(name, plain(text) or text) for name, text in block.items])
        if isinstance(block, Facts) and section.title == "Data"
        else block
        for block in section.blocks
    ]
    return Section(section.title, [b for b in blocks if not isinstance(b, Paragraph) or b.text])


def place_of(notice: str, sections: Sequence[Section]) -> int:
    """Which section a notice affects. By default it is the first, which has the main result."""
    titles = [r"Scenarios"] if notice.startswith("In the scenario") else []
    titles += [r"Subgroups"] if notice.startswith("In the subgroup") else []
    titles += [title for topic, title in _TOPICS.items() if re.search(topic, notice)]
    found = (
        k for t in titles for k, s in enumerate(sections) if s.blocks and re.search(t, s.title)
    )
    return next(found, 0)
