"""A report as one self-contained HTML page. The template escapes all text."""

import base64
from collections.abc import Sequence
from importlib.resources import files

import jinja2

from jaxmarkov.output.reports.document import is_long, is_wordy
from jaxmarkov.summary import Summary


def as_html(title: str, chapters: Sequence[Summary]) -> bytes:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    page = template.render(title=title, chapters=chapters, is_long=is_long, is_wordy=is_wordy)
    return page.encode()
