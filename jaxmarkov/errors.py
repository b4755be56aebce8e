"""The exceptions that jaxmarkov raises."""


class InputError(ValueError):
    """Data or options that cannot be used. The message gives the place, cause and remedy."""
