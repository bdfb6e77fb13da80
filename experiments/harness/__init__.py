"""What the commands share: flags, runs, measurements, targets, tables and figures."""
