"""Commands that run the solver and tabulate the results: `python -m experiments.<name> --help`."""

import pkgutil

# Python prefers this package to a user's own folder of the same name that has no `__init__.py`.
# So the modules of all such folders are found here, in the order of `sys.path`.
__path__[:] = dict.fromkeys([*pkgutil.extend_path([], __name__), *__path__])
