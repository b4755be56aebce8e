"""The options that say where a command's results go."""

from pathlib import Path
from typing import Annotated

from jaxmarkov.options.declaration import Option, Options
from jaxmarkov.options.shared import LabelOption

OutputFile = Annotated[Path | None, Option(is_file=True)]


class JsonOption(Options):
    SECTION = "Output"

    json: bool = False
    """Print one JSON object at full precision, in place of the text."""


class PictureOptions(Options):
    SECTION = JsonOption.SECTION

    report: OutputFile = None
    """Write a report to this file: a web page, `.html`, or a Word file, `.docx`."""
    plot: OutputFile = None
    """Draw the plots in this `.png`, `.svg` or `.pdf` file."""


class OutputOptions(JsonOption, PictureOptions, LabelOption):
    SECTION = JsonOption.SECTION

    output: OutputFile = None
    """Write the transition matrix, at --profile and --rescale, to this `.csv`, `.tsv`, `.xlsx` or
    `.parquet` file. A workbook also gets a sheet for each measure."""
    draws_output: OutputFile = None
    """Write the draws likewise, with a row for each probability."""
    save: OutputFile = None
    """Write the fit, without any subject's rows, to this file."""


def output_files(options: Options) -> dict[str, Path]:
    """The paths to write among some options, by name."""
    values = {name: getattr(options, name) for name in options.declarations() if name != "labels"}
    return {name: path for name, path in values.items() if isinstance(path, Path)}
