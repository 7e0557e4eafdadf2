"""Moody's principal component basis of QRS shapes, fitted on one record or on many."""

from monitor.papers.basis.fit import Basis, check_export_directory, fit_basis

__all__ = ["Basis", "check_export_directory", "fit_basis"]
