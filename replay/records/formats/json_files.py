"""JSON files with one document, or with one document per line."""

import json
import re
from pathlib import Path
from typing import Any

from replay.records.formats import limits
from replay.records.formats.fhir import read_resources
from replay.records.formats.json_tree import list_variables
from replay.records.inventory import Inventory
from replay.records.source import Source
from replay.records.text.lines import read_file_text

_MAX_BROKEN_LINES = 100  # each costs a scan of the preceding text
_DOCUMENT_START = re.compile(r"[^\s,]")
_COMMENT = re.compile(r"^[ \t]*(//|#|```).*", re.M)  # invalid JSON, but common in edited files


def strip_comments(text: str) -> str:
    return _COMMENT.sub("", text)


def read_json(path: Path, fs: float | None) -> Source | Inventory:
    chunks, length = [], 0
    for chunk in read_file_text(path):
        limits.check_size(path, length := length + len(chunk), limits.MAX_DOCUMENT_BYTES)
        chunks.append(chunk)
    documents, notes = _parse_documents(strip_comments("".join(chunks)).rstrip("\x1a\0"))
    resources = (
        documents[0] if len(documents) == 1 and isinstance(documents[0], list) else documents
    )
    if resources and all(isinstance(item, dict) and "resourceType" in item for item in resources):
        source = read_resources(path, resources, fs)
        for note in notes:
            source.add_note(note)
        return source
    return Inventory(list_variables(documents[0] if len(documents) == 1 else documents, fs), notes)


def _parse_documents(text: str) -> tuple[list[Any], list[str]]:
    """Return the documents in `text`, and notes. Skip a log's malformed lines if they are few."""
    decoder, documents, errors, offset = json.JSONDecoder(), [], [], 0
    while start := _DOCUMENT_START.search(text, offset):
        try:
            document, offset = decoder.raw_decode(text, start.start())
            documents.append(document)
        except json.JSONDecodeError as error:
            errors.append(error)
            offset = text.find("\n", start.start()) + 1 or len(text)
            if not text.startswith("{", offset) and offset < len(text) and not documents:
                raise
        if len(errors) > min(1 + len(documents), _MAX_BROKEN_LINES):
            raise errors[0]
    if errors and len(errors) >= len(documents):
        raise errors[0]
    return documents, [
        f"broken lines are left out: {len(errors)}; the first: {error}" for error in errors[:1]
    ]
