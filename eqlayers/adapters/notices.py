"""The lines that ``eqlayers-run`` adds to a command's own. The launcher has a copy, as it must not import torch."""

import functools
import sys

PREFIX = "eqlayers-run: "


@functools.cache
def say(message: str) -> None:
    """Each message once."""
    print(PREFIX + message, file=sys.stderr, flush=True)
