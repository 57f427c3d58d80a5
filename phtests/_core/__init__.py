"""Utilities that depend on nothing else in the package: errors, display, progress, matrices and compiled loops."""
