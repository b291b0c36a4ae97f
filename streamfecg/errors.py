"""The error that users can act on."""


class InputError(ValueError):
    """A wrong call or unusable input. The message names the cause and, where there is one, the remedy."""
