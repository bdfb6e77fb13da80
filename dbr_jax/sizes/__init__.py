"""Every decision about sizes, as pure functions of what has been measured."""
