"""Running a page of the manual, and holding what it prints against what it shows."""

import re
import shlex
import subprocess
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

from jaxmarkov.cli.main import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"```(python|sh|toml|r|output)\n(.*?)```", re.DOTALL)


def blocks_of(page, *kinds):
    return [(kind, code) for kind, code in BLOCK.findall(page.read_text("utf-8")) if kind in kinds]


def printed_by(page, find_rscript=None):
    """Run the page's plans, Python and commands in order, in the present folder."""
    names = {}
    with redirect_stdout(StringIO()) as printed:
        for kind, code in blocks_of(page, "toml", "python", "sh"):
            if kind == "toml":
                Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
            if kind == "python":
                exec(code, names)
            for line in code.replace("\\\n", " ").splitlines() if kind == "sh" else ():
                program, *arguments = shlex.split(line, comments=True)
                if program == "Rscript":
                    subprocess.run([find_rscript(), *arguments], check=True)
                else:
                    assert (program, main(arguments)) == ("jaxmarkov", 0), line
    return printed.getvalue()


def printed_by_r(script, rscript):
    """Run R code in the present folder. Gives its output, and then its messages."""
    Path("script.R").write_text(script)
    run = subprocess.run([*rscript, "script.R"], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return run.stdout + run.stderr


def shown_but_not_printed(page, printed):
    """The stretches of the page's output that are not there, in order. ``...`` ends a stretch."""
    rest, missing = "\n".join(line.rstrip() for line in printed.splitlines()), []
    for _, shown in blocks_of(page, "output"):
        for stretch in filter(None, (part.strip("\n") for part in shown.split("...\n"))):
            _, is_there, after = rest.partition(stretch)
            if is_there:
                rest = after
            else:
                missing.append(stretch)
    return missing
