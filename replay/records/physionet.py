"""Download a record such as mitdb/208 from PhysioNet, and cache it.

`wfdb.download_records` contacts physionet.org even when a mirror is set, and writes a mirror's
files in place, header first, so an interrupted download would look complete.
"""

import os
import re
from collections.abc import Iterable
from itertools import filterfalse
from pathlib import Path, PurePosixPath
from urllib.parse import quote

import platformdirs
import requests
from requests.adapters import HTTPAdapter
from tqdm import tqdm
from urllib3.exceptions import ReadTimeoutError
from urllib3.util import Retry

from monitor.files.atomic import replace_file
from monitor.files.paths import is_file
from replay.records.encoding import decode_text
from replay.records.source import RecordError
from replay.records.wfdb_header import NULL_NAME, Header, get_header_path, is_contained_path

URL_VARIABLE = "QRSMON_PHYSIONET_URL"
DEFAULT_URL = "https://physionet.org"
RETRY = Retry(
    total=3,
    backoff_factor=0.5,
    status_forcelist={408, 429, *range(500, 600)},
    retry_after_max=300,
    raise_on_status=False,
)
_MAX_ANNOTATORS = 64
_VERSION = re.compile(r"\d+\.\d+(\.\d+)?")
_TIMEOUTS_S = 3, 30  # (connect, read), as requests takes them
_CHUNK_BYTES = 2**16


def fetch_record(name: str) -> Path:
    """Return the cached base path of DATABASE[/VERSION]/RECORD, downloading it if necessary."""
    base_path = platformdirs.user_cache_path("qrsmon") / "physionet" / name
    if is_file(get_header_path(base_path)):
        return base_path
    site_url = os.environ.get(URL_VARIABLE, DEFAULT_URL).rstrip("/")
    try:
        with requests.Session() as session:
            for scheme in ("http://", "https://"):
                session.mount(scheme, HTTPAdapter(max_retries=RETRY))
            _Downloader(session, site_url, name, base_path.parent).download_record(base_path.name)
    except requests.RequestException as error:
        raise RecordError(
            f"{name} is not a file here, and fetching it from {site_url} failed "
            f"({_describe_request_error(error)}). "
            "Check the connection, or download the record's .hea and signal files elsewhere and "
            "give their path. `qrsmon demo` with no record needs no network."
        ) from None
    except OSError as error:
        raise RecordError(
            f"cannot cache {name} in {base_path.parent}: {error.strerror}; set XDG_CACHE_HOME"
        ) from None
    return base_path


class _Downloader:
    def __init__(
        self, session: requests.Session, site_url: str, name: str, directory: Path
    ) -> None:
        self._session, self._name, self._directory = session, name, directory
        database, *subdirectories = PurePosixPath(name).parent.parts
        is_versioned = subdirectories and _VERSION.fullmatch(subdirectories[0])
        version = (
            subdirectories.pop(0)
            if is_versioned
            else self._fetch_latest_version(f"{site_url}/content/{database}/")
        )
        self._root_url = f"{site_url}/files/{database}/{version}"
        self._url = "/".join([self._root_url, *subdirectories])

    def download_record(self, name: str, *, is_segment: bool = False) -> None:
        """Download the record `name`. The header is stored last, so it marks a complete record."""
        content = self._fetch_content(f"{self._url}/{name}.hea")
        header = Header(Path(f"{self._name}.hea"), content)
        segments = [segment for segment, _ in header.segments if segment != NULL_NAME]
        for unsafe_name in filterfalse(is_contained_path, [*segments, *header.list_signal_files()]):
            raise RecordError(
                f"{self._name}.hea is not a WFDB header that is safe to use: "
                f"{unsafe_name!r} is outside its directory"
            )
        for segment in [] if is_segment else segments:
            if not is_file(get_header_path(self._directory / segment)):
                self.download_record(segment, is_segment=True)
        for file in header.list_signal_files():
            if "/" not in file or not self._download_file(file, is_optional=True):
                self._download_file(PurePosixPath(file).name)  # a header may repeat its directory
        for annotator in [] if is_segment else self._fetch_annotators():
            self._download_file(f"{name}.{annotator}", is_optional=True)
        self._store_file(f"{name}.hea", [content])

    def _fetch_latest_version(self, page_url: str) -> str:
        """Return the version to which `page_url` redirects. A mirror may lack the redirect."""
        with self._send_get_request(page_url) as response:
            if response.status_code != requests.codes.not_found:
                self._check_response(response)
            version = response.url.rstrip("/").rpartition("/")[2]
        if not _VERSION.fullmatch(version):
            database, _, record = self._name.partition("/")
            raise RecordError(
                f"{self._name} is not a file here, and {page_url} does not redirect to a version "
                f"of {database}. Check the name, or specify the version: "
                f"{database}/VERSION/{record}"
            )
        return version

    def _fetch_annotators(self) -> list[str]:
        """Return "atr" and the first word of each line of the database's ANNOTATORS file."""
        listing = decode_text(self._fetch_content(f"{self._root_url}/ANNOTATORS", is_optional=True))
        annotators = re.findall(r"^(\w+)(?=\s|$)", listing, re.MULTILINE | re.ASCII)
        return [
            name for name in dict.fromkeys(["atr", *annotators[:_MAX_ANNOTATORS]]) if name != "hea"
        ]

    def _fetch_content(self, url: str, *, is_optional: bool = False) -> bytes:
        with self._send_get_request(url) as response:
            if is_optional and response.status_code == requests.codes.not_found:
                return b""
            self._check_response(response)
            return response.content

    def _download_file(self, name: str, *, is_optional: bool = False) -> bool:
        """Download the file `name`. Return False if it `is_optional` and does not exist."""
        with self._send_get_request(f"{self._url}/{quote(name)}") as response:
            if is_optional and response.status_code == requests.codes.not_found:
                return False
            self._check_response(response)
            size = int(response.headers.get("Content-Length", 0)) or None
            with tqdm(
                desc=f"Fetching {name}", total=size, unit="B", unit_scale=True, disable=None
            ) as progress_bar:
                chunks = response.iter_content(_CHUNK_BYTES)
                self._store_file(name, _track_progress(chunks, progress_bar))
        return True

    def _send_get_request(self, url: str) -> requests.Response:
        return self._session.get(url, stream=True, timeout=_TIMEOUTS_S)

    def _check_response(self, response: requests.Response) -> None:
        if response.status_code == requests.codes.not_found:
            raise RecordError(f"{self._name} is not a file here, and {response.url} does not exist")
        if response.status_code in (requests.codes.unauthorized, requests.codes.forbidden):
            raise RecordError(
                f"{response.url} is restricted; download the record with your PhysioNet account "
                "and give its path"
            )
        response.raise_for_status()

    def _store_file(self, name: str, chunks: Iterable[bytes]) -> None:
        path = self._directory / name
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, chunks, sync=True)


def _track_progress(chunks: Iterable[bytes], progress_bar: tqdm) -> Iterable[bytes]:
    for chunk in chunks:
        progress_bar.update(len(chunk))
        yield chunk


def _describe_request_error(error: requests.RequestException) -> str:
    if isinstance(error, requests.HTTPError):
        return str(error).partition(" for url")[0]
    # requests reports a read timeout as a ConnectionError once the retries are exhausted.
    cause = getattr(error.__context__, "reason", error.__context__)
    if isinstance(error, requests.Timeout) or isinstance(cause, ReadTimeoutError):
        return "the request timed out"
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate was not accepted"
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "the download was interrupted"
    return "no connection" if isinstance(error, requests.ConnectionError) else str(error)
