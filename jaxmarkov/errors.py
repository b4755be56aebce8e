"""The exceptions and warnings of jaxmarkov."""

import warnings


class InputError(ValueError):
    """Data or options that cannot be used. The message gives the place, cause and remedy."""


class NoticeWarning(UserWarning):
    """Something that was assumed, or is doubtful, about a figure derived from a fit."""


def notice(text: str) -> None:
    """Warn of something that was assumed, or of an option that has no effect."""
    warnings.warn(text, NoticeWarning, stacklevel=4)
