import pytest
import zmq

from monitor.client import Control, Sender, Subscriber
from tests.monitor.daemon.helpers import connect_raw_socket
from tests.processes import TIMEOUT_S, Daemon

SETTINGS = """
[daemon]
no_data_s = 3600
cores = 2
[limits]
max_leads = 12
max_frame_bytes = 65536
max_jump_s = 600
[streams."child*".alarms]
brady_bpm = 90
[streams."recorded*"]
record = true
"""


@pytest.fixture(scope="session")
def shared_daemon(tmp_path_factory):
    """A daemon for tests that use only their own streams. It never raises `no_data`."""
    with Daemon(tmp_path_factory.mktemp("daemon"), SETTINGS) as daemon:
        yield daemon
        assert "Traceback" not in daemon.read_log()


@pytest.fixture
def bed(request):
    """A stream id that no other test uses."""
    return request.node.name.replace("/", "")[-100:]


@pytest.fixture
def sender(shared_daemon):
    with Sender(shared_daemon.ingest, timeout=TIMEOUT_S) as sender:
        yield sender


@pytest.fixture
def subscriber(shared_daemon, bed):
    topics = [f"{kind}/{bed}/" for kind in ("alarm", "beat", "status", "trend")]
    with Subscriber(shared_daemon.events, topics) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        yield subscriber


@pytest.fixture
def control(shared_daemon):
    with Control(shared_daemon.events, timeout=TIMEOUT_S) as control:
        yield control


@pytest.fixture
def source(shared_daemon):
    """A raw socket, for tests that send protocol frames directly."""
    with connect_raw_socket(zmq.DEALER, shared_daemon.ingest) as socket:
        yield socket
