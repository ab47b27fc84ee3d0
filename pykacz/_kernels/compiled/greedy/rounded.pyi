from ...interface.greedy import RoundedRows as RoundedRows
