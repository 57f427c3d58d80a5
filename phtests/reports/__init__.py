"""One-call reports that combine the tests."""
