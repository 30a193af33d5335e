"""Which parts of a time series exist and which change over time, with probabilities."""

import lazy_loader

# The public names are listed once, in `__init__.pyi`, where type checkers see them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
