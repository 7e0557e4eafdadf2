"""Run the commands in docs/tutorial.md, and compare their output with the page's.

They use free ports and maximum speed, and read the record from disk instead of from PhysioNet.
"""

import os
import re
import shlex
import subprocess
import sys
from itertools import pairwise

import pytest
import yaml

from tests.processes import COMMAND, COMPILE_TIMEOUT_S, ROOT, Daemon, spawn_qrsmon, wait_for
from tests.servers import find_program, run_server, send_http_request

TUTORIAL_TEXT = (ROOT / "docs" / "tutorial.md").read_text()
CODE_BLOCKS = re.findall(r"^```(\w+)\n(.*?)\n```$", TUTORIAL_TEXT, re.MULTILINE | re.DOTALL)
EXPECTED_OUTPUT = {
    command: next_block if next_language == "text" else ""
    for (language, command), (next_language, next_block) in pairwise([*CODE_BLOCKS, ("", "")])
    if language == "sh"
}
QUERIES = [query for language, query in CODE_BLOCKS if language == "promql"]
# A new command in the page makes this unpacking fail until it is given a name, and a test.
(
    RUN,
    SUBSCRIBE,
    REPLAY,
    STATUS,
    ACK,
    EXPLAIN_NORMAL,
    EXPLAIN_OUTLIER,
    REPLAY_WIDE_QRS,
    INIT,
    PROMETHEUS,
    REPLAY_LOOP,
) = EXPECTED_OUTPUT


def split_arguments(command):
    return shlex.split(command)[1:]


def strip_timestamps(text):
    """Return the lines of `text` without their leading date and time."""
    return [re.sub(r"^([\d-]{10} )?\d\d:\d\d:\d\d +", "", line) for line in text.splitlines()]


def assert_expected_output(command, output):
    assert "\n".join(strip_timestamps(EXPECTED_OUTPUT[command])) in "\n".join(
        strip_timestamps(output)
    )


def substitute_default_addresses(text, daemon):
    for address, port in (daemon.ingest, 5770), (daemon.events, 5771), (daemon.http, 9770):
        text = text.replace(address.removeprefix("tcp://"), f"127.0.0.1:{port}")
    return text


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    assert RUN == "qrsmon run"
    with Daemon(tmp_path_factory.mktemp("daemon")) as daemon:
        yield daemon


@pytest.fixture
def process_options(daemon, tmp_path):
    """The `cwd` and `env` with which the tutorial's commands connect to `daemon`."""
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    variables = {"QRSMON_TO": daemon.ingest, "QRSMON_FROM": daemon.events, "PYTHONPATH": str(ROOT)}
    return {"cwd": tmp_path, "env": {**os.environ, **variables}}


@pytest.fixture
def mitdb(data, tmp_path):
    assert (data / "mitdb" / "205.hea").exists()
    (tmp_path / "mitdb").symlink_to(data / "mitdb")


def run_command(command, process_options, *extra_arguments):
    executable = COMMAND if command.startswith("qrsmon ") else [sys.executable]
    argv = [*executable, *split_arguments(command), *extra_arguments]
    result = subprocess.run(
        argv, capture_output=True, text=True, timeout=COMPILE_TIMEOUT_S, **process_options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def assert_subscriber_output(replay_command, daemon, process_options):
    """Assert that the subscriber's first lines for `replay_command` match the tutorial."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with spawn_qrsmon(*split_arguments(SUBSCRIBE), **pipes, **process_options) as subscriber:
        assert_expected_output(
            SUBSCRIBE, substitute_default_addresses(subscriber.stderr.readline(), daemon)
        )
        run_command(replay_command, process_options, "--speed", "max")
        stream = EXPECTED_OUTPUT[replay_command].split()[1]
        lines = (line for line in subscriber.stdout if line.split()[1] == stream)
        assert_expected_output(
            replay_command,
            "".join(next(lines) for _ in EXPECTED_OUTPUT[replay_command].splitlines()),
        )


def test_daemon_logs_its_addresses(daemon):
    assert_expected_output(RUN, substitute_default_addresses(daemon.read_log(), daemon))


def test_replay_status_and_ack_match_the_tutorial(daemon, process_options, mitdb):
    assert_subscriber_output(REPLAY, daemon, process_options)
    assert_expected_output(STATUS, run_command(STATUS, process_options))
    assert_expected_output(ACK, run_command(ACK, process_options))


@pytest.mark.parametrize("command", [EXPLAIN_NORMAL, EXPLAIN_OUTLIER], ids=["normal", "outlier"])
def test_why_flagged_output_matches_the_tutorial(command, process_options, mitdb):
    assert run_command(command, process_options) == EXPECTED_OUTPUT[command] + "\n"


def test_wide_qrs_alarm_matches_the_tutorial(daemon, process_options):
    assert_subscriber_output(REPLAY_WIDE_QRS, daemon, process_options)


def test_prometheus_queries_return_the_stream(daemon, process_options, tmp_path):
    executable = find_program("prometheus")
    run_command(INIT, process_options)
    flags = dict(flag.split("=") for flag in split_arguments(PROMETHEUS))
    del flags["--web.listen-address"]  # the server helper selects a free port
    config_path = tmp_path / flags["--config.file"]
    config = yaml.safe_load(config_path.read_text())
    del config["alerting"]  # no Alertmanager is run
    config["global"] |= {"scrape_interval": "500ms", "scrape_timeout": "500ms"}
    (targets,) = config["scrape_configs"][0]["static_configs"]
    assert targets["targets"] == ["127.0.0.1:9770"]
    targets["targets"] = [daemon.http]
    config_path.write_text(yaml.safe_dump(config))
    paths = [f"{flag}={tmp_path / path}" for flag, path in flags.items()]

    with (
        run_server(tmp_path / "server", executable, *paths) as address,
        spawn_qrsmon(*split_arguments(REPLAY_LOOP), "--speed", "20", **process_options),
    ):
        assert QUERIES
        for query in QUERIES:

            def query_series(query=query):
                return send_http_request(f"http://{address}/api/v1/query", query=query).json[
                    "data"
                ]["result"]

            results = wait_for(query_series, description=query)
            assert {series["metric"]["stream"] for series in results} == {"synthetic-brady"}
