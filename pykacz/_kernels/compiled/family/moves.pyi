from ...interface.family import Mover as Mover
