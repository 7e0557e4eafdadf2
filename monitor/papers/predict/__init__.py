"""Khawaja and Dössel's prediction of QRS complexes from the trend of their PCA scores.

Where it departs from the paper:

- The paper gives no values for the filters, so they match the live ones. The low-pass is run in
  both directions.
- Ectopic beats do not follow the same line, so by default only N beats are used.
- The Haar details are not decimated, so they do not depend on whether a beat starts at an odd or
  an even sample. One window, from the median onset to the median end, serves all beats and leads.
- The window and the mean beat come from the first half alone, so that nothing leaks from the beats
  that are to be predicted.
- The leads are shifted together, by fractions of a sample. Below the paper's 2 kHz, half a sample
  is a large error.
"""

from monitor.papers.predict.experiment import Prediction, predict_qrs

__all__ = ["Prediction", "predict_qrs"]
