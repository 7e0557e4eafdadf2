"""Real qrsmon processes on free loopback ports."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
COMMAND = (sys.executable, "-m", "monitor")
TIMEOUT_S = 60  # for any expected effect, even on a loaded machine
COMPILE_TIMEOUT_S = 280  # for a process that may compile the kernels; below pytest's timeout
# A command prefix. Root ignores file permissions unless it drops these capabilities.
UNPRIVILEGED = (
    ("setpriv", "--bounding-set=-dac_override,-dac_read_search") if os.geteuid() == 0 else ()
)


def wait_for(condition, timeout=TIMEOUT_S, description="the condition"):
    """Poll until `condition` returns a truthy value, and return that value."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {description}"
        time.sleep(0.02)
    return result


def set_writable(directory, writable):
    for path in [directory, *directory.rglob("*")]:
        path.chmod((0o500 if path.is_dir() else 0o400) | 0o200 * writable)


def run_qrsmon(*arguments, timeout=COMPILE_TIMEOUT_S, **options):
    """Run `qrsmon` with `arguments` to completion."""
    options = {"capture_output": True, "text": True, "cwd": ROOT, **options}
    return subprocess.run([*COMMAND, *map(str, arguments)], timeout=timeout, **options)


@contextmanager
def spawn_qrsmon(*arguments, **options):
    """Start `qrsmon` with `arguments`, and kill it on exit if it is still running."""
    options = {"text": True, "cwd": ROOT, **options}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Daemon:
    """A `qrsmon run` process, ready on entry. A restart keeps its ports and its state."""

    def __init__(self, directory, config="", arguments=(), command=COMMAND, **options):
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self.state_dir = self.directory / "state"
        self.config = self.directory / "qrsmon.toml"
        self.config.write_text(config)
        self.ingest = self.events = "tcp://127.0.0.1:0"
        self.http = "127.0.0.1:0"
        self.process = None
        self._log = self.directory / "daemon.log"
        self._log.touch()
        self._command, self._arguments, self._options = command, arguments, options

    @property
    def url(self):
        return f"http://{self.http}"

    def start(self):
        flags = {
            "--config": self.config,
            "--ingest": self.ingest,
            "--events": self.events,
            "--http": self.http,
            "--state-dir": self.state_dir,
        }
        arguments = [*self._command, "run", *sum(flags.items(), ()), *self._arguments]
        log_offset = len(self.read_log())
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                list(map(str, arguments)), stdout=log, stderr=log, **{"cwd": ROOT, **self._options}
            )
        try:
            line = wait_for(
                lambda: self._find_ready_line(log_offset), COMPILE_TIMEOUT_S, "the daemon to start"
            )
        except BaseException:
            self.kill()
            raise
        self.ingest, self.events, url = (part.split()[-1] for part in line.split(", "))
        self.http = url.removeprefix("http://")
        return self

    def _find_ready_line(self, log_offset):
        log = self.read_log()[log_offset:]
        assert self.process.poll() is None, f"the daemon exited:\n{self.read_log()}"
        return next((line for line in log.split("\n")[:-1] if " ready: " in line), None)

    def stop(self, signal_number=signal.SIGTERM):
        """Send `signal_number`, and return the exit status."""
        self.process.send_signal(signal_number)
        return self.process.wait(TIMEOUT_S)

    def suspend(self):
        """Send SIGSTOP, and wait until every thread has stopped."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def read_log(self):
        return self._log.read_text()

    def get(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.url + path, timeout=TIMEOUT_S) as response:
            return response.read().decode()

    def __enter__(self):
        return self.start()

    def __exit__(self, exception_type, *_):
        self.kill()
        if exception_type:
            print(self.read_log())


def parse_json_lines(text):
    """Parse the complete lines of `--json` output."""
    return [json.loads(line) for line in text.split("\n")[:-1]]
