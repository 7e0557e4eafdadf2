"""Record readers, the synthetic patient and the paced player."""
