"""Users' columns and options, as a validated sample."""
