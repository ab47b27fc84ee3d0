"""Several methods on several problems, over repeated runs."""

from .comparison import Comparison as Comparison
from .experiment import compare as compare
from .runs import Runs as Runs

# Pickles then name this package, and still load if the classes move to another file in it.
Comparison.__module__ = Runs.__module__ = __name__
