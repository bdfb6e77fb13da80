"""What users read from a solution: u at their points, and whole paths."""
