"""The start of the command line, and its exit status."""

import errno
import gc
import signal
import sys

from eln_study.errors import InputError, redact

EXIT_BAD_INPUT = 2


def main(*, only_run: bool = False) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Collecting among the libraries' many objects costs seconds, both in imports and at exit.
    gc.set_threshold(100_000)
    try:
        from eln_study.cli.commands import invoke  # here, as Ctrl-C may come during the imports

        invoke(only_run=only_run)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except InputError as error:
        print(f"Error: {redact(error)}", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space, then run again." if full else redact(error)
        print(f"Error: {cause}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()
