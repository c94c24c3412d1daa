"""The command line."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from typing import TextIO

from .._errors import SGPLError
from . import arguments, commands
from .wording import for_shell


def _print(text: str, stream: TextIO | None) -> None:
    """Print, with an escape such as \\u0141 for each character that the stream's encoding lacks.

    On Windows, output that is redirected is written in a legacy code page.
    """
    if stream is None:
        return
    try:
        print(text, file=stream, flush=True)
    except UnicodeEncodeError:  # nothing has been written, since the text is encoded as a whole
        escaped = text.encode(stream.encoding, "backslashreplace").decode(stream.encoding)
        print(escaped, file=stream, flush=True)


def _say(kind: str, message: object) -> None:
    one_line = " ".join(for_shell(message).splitlines())
    _print(f"geosgpl: {kind}: {one_line}", sys.stderr)


def main(argv: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        args = arguments.build().parse_args(argv)
        # This is safe, since every thread of the command starts and ends within it.
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            command = getattr(commands, args.command.replace("-", "_"))
            _print(command(args), sys.stdout)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (SGPLError, ImportError, OSError) as error:
        _say("error", error)
        return 2
    except MemoryError:
        _say(
            "error",
            "Out of memory. Save the data as a folder of Parquet files, which is read in pieces.",
        )
        return 2
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    return 0


def as_program() -> int:
    """Run `main` in a process of its own.

    There, collecting garbage among the modules and at exit would only cost time.
    """
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    return status
