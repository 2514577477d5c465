"""Ends what is left of a local Ray once its driver is gone, even after SIGKILL.

Ray's agents outlive a killed driver. This script waits for its standard input to close, then ends
the processes of the driver's session that use the scratch folder, and removes that folder.
"""

import os
import shutil
import sys
from contextlib import suppress

import psutil


def users_of(scratch: str, session: int, driver: int) -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.pid != driver and os.getsid(process.pid) == session:
                names = [*process.cmdline(), *(file.path for file in process.open_files())]
                found += [process] if any(f"{scratch}/" in name for name in names) else []
    return found


def watch(scratch: str, session: int, driver: int) -> None:
    sys.stdin.read()
    for _ in range(10):  # one that was just starting may have started another
        if not (left := users_of(scratch, session, driver)):
            break
        for process in left:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(left, timeout=0.1)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    watch(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
