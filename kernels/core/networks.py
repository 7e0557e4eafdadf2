"""The record that passes all fitted networks to the kernels, with one field per network."""

import numpy as np

from kernels.core.network import NETWORK

NETWORKS = np.dtype(
    [
        (name, NETWORK)
        for name in (
            "pulses",
            "qrs_shape",
            "detector",
            "qrs_bounds",
            "p_wave",
            "intervals",
            "classifier",
            "reviser",
            "waveform",
            "t_end",
            "projection",
            "crossing",
        )
    ],
    align=True,
)
