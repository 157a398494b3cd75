"""The supervisor of a launcher, which passes the messages of its ranks on to the parent.

`child` starts it with the scratch folder, the descriptor of the pipe for messages, and the
launcher's command. It ends the launcher and its ranks when it is asked to, or if the parent goes.
"""

import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import psutil

from tn_cluster.mps.block2 import mailbox

_STANDARD_INPUT = 0
_POLL_SECONDS = 0.05

_SECONDS_TO_STOP = 3
"""The launcher has this long to end its ranks, on other nodes too, before it is killed."""


def relay(folder: Path, pipe: BinaryIO, launcher: subprocess.Popen, stop: threading.Event) -> None:
    """Pass on messages until the launcher ends. The answer waits for that: it may be a copy's."""
    n_sent = 0
    has_ended = False
    while not has_ended and not stop.wait(_POLL_SECONDS):
        has_ended = launcher.poll() is not None
        names = os.listdir(folder)  # This also renews what a network file system has cached.
        if mailbox.COPIES in names:
            print(mailbox.SERIAL_COPIES, flush=True)
            return
        while (path := mailbox.message_path(folder, n_sent)).name in names:
            _forward(path, pipe)
            n_sent += 1
        if has_ended and mailbox.ANSWER in names:
            _forward(folder / mailbox.ANSWER, pipe)


def _forward(path: Path, pipe: BinaryIO) -> None:
    with open(path, "rb") as file:
        shutil.copyfileobj(file, pipe)
    pipe.flush()
    path.unlink()


def end(launcher: subprocess.Popen) -> None:
    """End the launcher, and then any rank that it has left on this node."""
    descendants = psutil.Process().children(recursive=True)
    if launcher.poll() is None:
        launcher.terminate()
        with suppress(subprocess.TimeoutExpired):
            launcher.wait(_SECONDS_TO_STOP)
        launcher.kill()
        launcher.wait()
    # The ranks of a killed launcher have another parent by now, but are still in our session.
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid != os.getpid() and os.getsid(pid) == os.getpid():
                descendants.append(psutil.Process(pid))
    for process in descendants:
        with suppress(psutil.Error):
            process.kill()


def main() -> None:
    """Run the launcher, and end as it does."""
    folder, descriptor, *command = sys.argv[1:]
    stop = threading.Event()
    orphaned = threading.Event()

    def watch_parent() -> None:
        os.read(_STANDARD_INPUT, 1)  # This returns only when the parent's end closes.
        orphaned.set()
        stop.set()

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise InterruptedError  # A write to a pipe that nobody reads would never return.

    threading.Thread(target=watch_parent, daemon=True).start()
    pipe = os.fdopen(int(descriptor), "wb")  # Never closed: that would flush it, and might wait.
    launcher = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    try:
        signal.signal(signal.SIGTERM, interrupt)
        relay(Path(folder), pipe, launcher, stop)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    except BrokenPipeError:
        orphaned.wait(1)
    except InterruptedError:
        pass
    finally:
        end(launcher)
    if orphaned.is_set():
        shutil.rmtree(folder, ignore_errors=True)
    status = launcher.returncode
    os._exit(status if status >= 0 else 128 - status)  # As in a shell, signal n gives 128 + n.


if __name__ == "__main__":
    main()
