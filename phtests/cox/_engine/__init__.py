"""The design, the risk sets and the one likelihood that every Cox test and model uses."""
