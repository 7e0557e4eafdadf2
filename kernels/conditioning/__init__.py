"""Stage 1: filter the source samples, and compute their QRS envelope."""
