"""What the library raises and warns with."""


class InputError(ValueError):
    """An equation, a configuration or a saved file cannot be used; the message says why."""


class SolverError(FloatingPointError, ValueError):
    """The solve met a NaN or blew up; the message names the step and the function at fault."""


class AccuracyWarning(UserWarning):
    """A result was returned, but may be less accurate than it looks."""
