# This module is called from Cython only.
