"""The error that is the user's to mend."""


class UserError(ValueError):
    """A problem with the user's settings or files. The commands print it without a traceback."""
