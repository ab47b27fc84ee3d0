"""The engines that minimise the objective, whether or not the system is consistent.

The objective is √(‖b − Ax‖² + damp²‖x‖²). "The gradient" is Aᴴr − damp²x throughout, which points
in the direction in which the objective falls.
"""
