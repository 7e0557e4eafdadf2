"""Sandryhaila, Kovačević and Püschel's compression of QRS complexes by Hermite functions.

Where it departs from the paper:

- The matrix is normalised by the Gauss-Hermite weights, without which it is not orthogonal.
- Values at the roots come from a cubic spline, and fade out beyond the window. The fade was tuned
  on cdb and on half of DS1.
- Each lead's centre is tuned as well as its scale, because a QRS is seldom centred on R.
- The bound is checked on the waveform, after rounding. A beat that fails is stored as samples.
- In the comparison, level, centre and scale are not counted, and equidistant sampling gets the same
  tuning. Real and imaginary parts count separately, and the wavelet is db4 at three levels; the
  paper specifies neither.
"""

from monitor.papers.compress.compare import compare_compression
from monitor.papers.compress.complexes import compress_qrs
from monitor.papers.compress.storage import CompressedQrs

__all__ = ["CompressedQrs", "compare_compression", "compress_qrs"]
