"""Several methods on several problems, over repeated runs."""

from .comparison import Comparison as Comparison
from .experiment import compare as compare
from .runs import Runs as Runs

# Pickles name this module, so that they outlive any move of the classes within it.
Comparison.__module__ = Runs.__module__ = __name__
