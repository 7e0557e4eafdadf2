"""The analysis's time beside sleepecg's detector, in the same run."""

from collections.abc import Iterator, Sequence

from benchmarks.records import load_record
from benchmarks.scorecard.patients import list_records
from benchmarks.scorecard.rows import LOW, Case, Row, Tally, Trial

TIME = Row("speed", "CPU time for two leads, divided by sleepecg's for one", LOW, scale=1, digits=2)


def make_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    yield Case(
        "", load_record(name), lambda result: [Tally(TIME.key, *result.cpu_times_s)], is_timed=True
    )


TRIALS = [Trial(("speed",), lambda roles: list_records(roles, "mitdb"), make_cases)]
