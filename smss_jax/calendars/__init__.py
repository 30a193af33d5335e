"""Time grids, local clocks, holidays and trading days."""
