"""A command as a job of a shell on a pseudo-terminal, where its keys have their usual effects."""

import os
import signal
import subprocess
import sys
import termios
import threading
import time
from contextlib import contextmanager, suppress

import psutil

# The session's leader, as a shell is. Without one, the terminal would not stop a job.
SHELL = """
import fcntl, os, signal, subprocess, sys, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
for name in "INT", "QUIT", "TSTP", "TTIN", "TTOU", "HUP":
    signal.signal(getattr(signal, "SIG" + name), signal.SIG_DFL)
job = subprocess.Popen(sys.argv[2:], process_group=0)
if sys.argv[1] == "foreground":
    os.tcsetpgrp(0, job.pid)
sys.exit(job.wait())
"""


def eventually(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "it did not come to pass"
        time.sleep(0.02)


def ended(process):
    """It may vanish at any moment, so it is asked only once."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Terminal:
    def __init__(self, command, folder, place, environment):
        self.master, slave = os.openpty()
        termios.tcsetwinsize(slave, (24, 100))
        streams, self.shown = dict.fromkeys(("stdin", "stdout", "stderr"), slave), b""
        self.shell = subprocess.Popen(
            [sys.executable, "-c", SHELL, place, *command],
            cwd=folder,
            env=os.environ | environment,
            start_new_session=True,
            **streams,
        )
        os.close(slave)
        os.set_blocking(self.master, False)
        self.open = True
        self.reader = threading.Thread(target=self._show, daemon=True)
        self.reader.start()

    def _show(self):
        while self.open:
            with suppress(OSError):
                self.shown += os.read(self.master, 65536)
            time.sleep(0.01)

    @property
    def processes(self):
        """The job, and then its guard."""
        return psutil.Process(self.shell.pid).children(recursive=True)

    def type(self, keys):
        os.write(self.master, keys)

    def says(self, text):
        eventually(lambda: text.encode() in self.shown or self.shell.poll() is not None)
        eventually(lambda: text.encode() in self.shown, 2)

    def close(self):
        if self.open:
            self.open = False
            self.reader.join()
            os.close(self.master)


@contextmanager
def terminal(command, folder, place="foreground", **environment):
    one = Terminal(command, folder, place, environment)
    try:
        yield one
    finally:
        with suppress(psutil.Error):
            for process in one.processes:
                process.send_signal(signal.SIGKILL)
        one.shell.kill(), one.shell.wait(), one.close()
        print(one.shown.decode(errors="replace")[-1500:])
