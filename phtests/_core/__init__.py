"""The bases of estimators and results, errors, display, and the kernel decorator."""
