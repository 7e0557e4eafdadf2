"""qrsmon, a real-time ECG monitor for research. It is not a medical device.

The wheel installs this file as `qrsmon.py`. It re-exports the public API of the package `monitor`.
"""

from monitor import __all__, __dir__, __getattr__  # noqa: F401
