"""Building blocks of every stage: JIT decorators, vectors, ring buffers and the time base."""
