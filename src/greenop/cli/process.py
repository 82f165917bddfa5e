"""Changes to this process that must not outlast one job."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    """Set `variables`. On leaving, undo that and every other change to the environment."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra takes its arguments from sys.argv alone."""
    before, sys.argv = sys.argv, arguments
    try:
        yield
    finally:
        sys.argv = before
