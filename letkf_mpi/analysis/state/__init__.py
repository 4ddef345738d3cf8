"""The ensemble during an analysis: load balance, memory, ghost columns, and blocks of columns."""
