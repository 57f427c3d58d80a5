"""A sample as counts by time, the weight's view of them, and curves."""
