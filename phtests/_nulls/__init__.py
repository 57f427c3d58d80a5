"""Where p-values come from: limits, samplers and the threaded runner."""
