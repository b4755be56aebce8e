"""Sending a fit to standard output and to the files that were asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxmarkov.cli.console import show_fit
from jaxmarkov.cli.options import OutputOptions
from jaxmarkov.errors import InputError
from jaxmarkov.report.export import check_output, write_matrix

_PICTURES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Delivery:
    """Destinations that are known to be usable."""

    options: OutputOptions

    @classmethod
    def checked(
        cls, options: OutputOptions, inputs: Sequence[Path], **others: Path | None
    ) -> Delivery:
        """Refuse, before any long work, a file that is an input or is named twice."""
        named = {name: path for name, path in vars(options).items() if isinstance(path, Path)}
        taken: dict[Path, str] = {}
        for name, path in (named | others).items():
            if path is None:
                continue
            flag = "--" + name.replace("_", "-")
            check_output(path, inputs, flag)
            if (earlier := taken.setdefault(path.resolve(), flag)) != flag:
                raise InputError(f"{path}: both {earlier} and {flag} name it. Give two paths.")
        if options.plot is not None and options.plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {options.plot}: end the name in {', '.join(_PICTURES)}.")
        return cls(options)

    def send(self, fit: Any) -> int:
        """Print the fit, write its files and return the exit status."""
        try:
            return show_fit(fit, as_json=self.options.json)
        finally:
            # The files are still wanted when a reader such as head closes the pipe early.
            self._write_files(fit)

    def _write_files(self, fit: Any) -> None:
        if self.options.output is not None:
            write_matrix(self.options.output, fit.transition_matrix, fit.states)
        if self.options.plot is not None:
            from jaxmarkov.report.figures import write_overview

            write_overview(self.options.plot, fit)
