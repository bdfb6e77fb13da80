"""The forward processes: pure functions that step one point."""
