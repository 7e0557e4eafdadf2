"""The input path: from a source's frames to a batch for the analysis."""
