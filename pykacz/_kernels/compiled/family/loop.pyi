from ...interface.family import Composed as Composed
