"""One model for all times, fitted to the equation itself at the points where its paths go."""
