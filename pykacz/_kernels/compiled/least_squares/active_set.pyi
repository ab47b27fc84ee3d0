from ...interface.active_set import ActiveSet as ActiveSet
