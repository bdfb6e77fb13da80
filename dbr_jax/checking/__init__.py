"""Fresh paths: the correction of y0, its error, and bounds on a price."""
