"""The daemon's own settings. config/qrsmon.toml documents each one."""

from typing import Annotated

from msgspec import Meta, Struct

from monitor.client.connection import DEFAULT_EVENTS, DEFAULT_INGEST
from monitor.protocol.frames import MAX_FS, MAX_LEADS, MIN_FS

_DAY_S = 86_400
_SamplingRate = Annotated[float, Meta(ge=MIN_FS, le=MAX_FS)]


class DaemonSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[daemon]` table."""

    ingest: str = DEFAULT_INGEST
    events: str = DEFAULT_EVENTS
    http: str = "127.0.0.1:9770"
    state_dir: str | None = None
    cores: Annotated[int, Meta(ge=1, le=256)] = 1
    no_data_s: Annotated[float, Meta(ge=1, le=3600)] = 5.0
    overrun_s: Annotated[float, Meta(ge=1, le=25)] = 3.0
    forget_after_s: Annotated[float, Meta(ge=1, le=365 * _DAY_S)] = float(_DAY_S)
    checkpoint_s: Annotated[float, Meta(ge=1, le=_DAY_S)] = 30.0
    retention_days: Annotated[float, Meta(gt=0, le=36_500)] = 30.0
    record: bool = False
    record_days: Annotated[float, Meta(gt=0, le=36_500)] = 7.0
    record_gb: Annotated[float, Meta(ge=0.001, le=1e6)] = 10.0
    subscriber_queue: Annotated[int, Meta(ge=10, le=10_000_000)] = 50_000
    per_stream_metrics: bool = True


class LimitSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[limits]` table."""

    max_streams: Annotated[int, Meta(ge=1, le=1_000_000)] = 5000
    max_leads: Annotated[int, Meta(ge=1, le=MAX_LEADS)] = MAX_LEADS
    min_fs: _SamplingRate = MIN_FS
    max_fs: _SamplingRate = MAX_FS
    max_frame_bytes: Annotated[int, Meta(ge=32_768, le=2**26)] = 2**20
    max_jump_s: Annotated[float, Meta(ge=1, le=365 * _DAY_S)] = float(_DAY_S)

    def __post_init__(self) -> None:
        if self.min_fs > self.max_fs:
            raise ValueError(f"min_fs ({self.min_fs:g}) must not exceed max_fs ({self.max_fs:g})")


class SecuritySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[security]` table."""

    key: str | None = None
    allow: str | None = None
    http_token_file: str | None = None
    http_hosts: tuple[str, ...] = ()
    insecure: bool = False

    def __post_init__(self) -> None:
        if (self.key is None) != (self.allow is None):
            raise ValueError(
                f"key and allow must both be set or both be omitted, "
                f"got key={self.key!r} and allow={self.allow!r}"
            )
