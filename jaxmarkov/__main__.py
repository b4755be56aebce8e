"""``python -m jaxmarkov`` is the ``jaxmarkov`` command."""

from jaxmarkov.cli.main import run

if __name__ == "__main__":
    run()
