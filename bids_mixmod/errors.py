"""The two kinds of fault that are the user's to mend. Each message gives cause and remedy."""


class InputError(ValueError):
    """One input cannot be used. The others go on."""


class UsageError(ValueError):
    """The run as a whole cannot start."""
