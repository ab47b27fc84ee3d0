"""The default solver: facts about A, a table of routes, a plan, and the executor that runs it."""
