"""The exceptions and warnings of jaxmarkov."""


class InputError(ValueError):
    """Data or options that cannot be used. The message gives the place, cause and remedy."""


class NoticeWarning(UserWarning):
    """Something that was assumed, or is doubtful, about a figure derived from a fit."""
