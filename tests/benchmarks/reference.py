"""Lets a benchmark that is run as a script import from tests/reference/, as the tests do."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1] / "reference")]
