"""Write one record as WFDB, EDF+ or CSV."""

import codecs
import csv
import math
from datetime import datetime

import numpy as np

from monitor.offline.annotation_writer import AnnotationWriter
from monitor.offline.recording_export.edf import write_edf
from monitor.offline.recording_export.segments import MAX_MV, Segment
from monitor.offline.recording_export.spool import RecordFiles
from monitor.output.writing import escape_csv_formula

_MAX_INT16_UV = 32_767
_MAX_GAIN = 1e6  # ADC counts per mV
_ROUNDING_TOLERANCE_UV = 0.01


def write_wfdb(segment: Segment, record: RecordFiles) -> None:
    """Write `segment` in format 16 if it holds 16-bit integer µV, else in the finer format 32."""
    peak_uv, is_integer_uv, clipped_count = 0.0, True, 0
    for block in segment.iter_blocks():
        values_uv = np.nan_to_num(block).astype(float).clip(-MAX_MV, MAX_MV) * 1000
        clipped_count += int(np.sum(np.abs(block) > MAX_MV))
        peak_uv = max(peak_uv, np.abs(values_uv).max())
        is_integer_uv &= bool(
            np.abs(values_uv - np.rint(values_uv)).max() <= _ROUNDING_TOLERANCE_UV
        )
    segment.warn_if_clipped(clipped_count)
    bits, gain = 16, 1000.0
    if not (is_integer_uv and peak_uv <= _MAX_INT16_UV):
        bits, gain = 32, min(_MAX_GAIN, 10 ** math.floor(math.log10(2e12 / peak_uv)))
    first_row, sums = None, np.zeros(len(segment.leads), np.int64)
    with record.open(".dat") as file:
        for block in segment.iter_blocks():
            scaled = np.rint(block.astype(float).clip(-MAX_MV, MAX_MV) * gain)
            digital = np.nan_to_num(scaled, nan=-(2 ** (bits - 1))).astype(f"<i{bits // 8}")
            first_row = digital[0] if first_row is None else first_row
            sums = sums + digital.sum(0, np.int64)
            file.write(digital.tobytes())
    assert first_row is not None
    start_time = datetime.fromtimestamp(segment.wall_time)
    start_text = f"{start_time:%H:%M:%S}.{start_time.microsecond // 1000:03} {start_time:%d/%m/%Y}"
    lines = [f"{record.name} {len(segment.leads)} {segment.fs:.12g} {segment.length} {start_text}"]
    for lead, value, checksum in zip(segment.leads, first_row, sums.astype(np.int16), strict=True):
        lines.append(f"{record.name}.dat {bits} {gain:.0f}/mV {bits} 0 {value} {checksum} 0 {lead}")
    lines.append(f"# {segment.origin}")
    with record.open(".hea") as file:
        file.write("".join(f"{line}\n" for line in lines).encode())
    with record.open(".qrs") as file:
        annotation_writer = AnnotationWriter(file, segment.fs)
        for sample, label, text in segment.annotations:
            if label:
                annotation_writer.add_beat(sample, label)
            else:
                annotation_writer.add_comment(sample, text)
        annotation_writer.write_terminator()


def write_csv(segment: Segment, record: RecordFiles) -> None:
    with record.open(".csv") as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        writer.writerow(["time_s", *(escape_csv_formula(f"{lead} (mV)") for lead in segment.leads)])
        sample_count = 0
        for block in segment.iter_blocks():
            times = (np.arange(sample_count, sample_count + len(block)) / segment.fs).round(6)
            cells = np.where(np.isnan(block), "", block.astype(str))
            writer.writerows(zip(times.tolist(), *cells.T.tolist(), strict=True))
            sample_count += len(block)
    with record.open(".annotations.csv") as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        writer.writerow(["sample", "time_s", "label", "note"])
        for sample, label, text in segment.annotations:
            writer.writerow(
                [sample, round(sample / segment.fs, 6), label, escape_csv_formula(text)]
            )


WRITERS = {"wfdb": write_wfdb, "edf": write_edf, "csv": write_csv}
