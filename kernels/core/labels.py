"""Integer codes of the beat classes and of the PCA features."""

LABELS = ("N", "S", "V", "F", "Q")
NORMAL, SUPRAVENTRICULAR, VENTRICULAR, FUSION, UNKNOWN = range(len(LABELS))

# Amplitudes in mV, then intervals in ms.
FEATURES = ("QA", "RA", "SA", "PA", "QS", "QR", "PQ", "RR")
QA, RA, SA, PA, QS, QR, PQ, RR = range(len(FEATURES))
