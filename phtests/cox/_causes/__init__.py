"""The numerical stages of `check`: `selection.select`, `repair.refit` and `description.describe`."""
