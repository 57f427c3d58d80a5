"""Tests that groups have the same survival."""
