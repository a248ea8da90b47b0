"""Errors whose message is written for the user: it names the file or setting, and the cause."""


class QmfdistError(Exception):
    """The work could not be done. The command line prints the message and exits with 1."""


class UsageError(QmfdistError, ValueError):
    """A setting is invalid, or conflicts with another. The command line exits with 2."""


class DecodeError(QmfdistError, ValueError):
    """The bytes are not a bitstream that this release can decode."""


class OverBudget(QmfdistError):
    """No quality keeps the accuracy within the budget. The command line exits with 4."""
