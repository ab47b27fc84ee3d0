"""The engines. An engine holds the state of one method while it solves for one right-hand side.

`base.py` has the interface through which the driver runs them all.
"""
