"""Checksums of a source's samples at regular intervals, for recognising repeats."""

import numpy as np

from kernels.core.jit import Array, kernel

CHECKSUM_COUNT = 1200
NO_CHECKSUM = 0
_FNV_OFFSET_BASIS = 0x811C9DC5  # of 32-bit FNV-1a
_FNV_PRIME = 0x01000193


@kernel
def store_checksums(checksums: Array, step: int, first_sample: int, samples: Array) -> None:
    """Store the checksum of each sample `n * step` at `checksums[n % CHECKSUM_COUNT]`.

    `samples` is uint32 of shape (samples, leads), and starts at `first_sample`.
    """
    for index in range(-first_sample % step, len(samples), step):
        checksum = np.int64(_FNV_OFFSET_BASIS)
        for word in samples[index]:
            checksum = (checksum ^ np.int64(word)) * _FNV_PRIME
            checksum ^= checksum >> 29  # or the sign bit would affect no lower bit
        checksums[(first_sample + index) // step % CHECKSUM_COUNT] = checksum | 1
