from ...interface.control import Monitor as Monitor
