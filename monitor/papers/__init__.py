"""The source papers' own offline methods: the PCA basis, prediction and compression."""
