"""One record as one self-contained HTML page, after Chaouch, Ouni and Nabli's two papers."""

from monitor.report.page import Report, make_report

__all__ = ["Report", "make_report"]
