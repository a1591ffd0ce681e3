"""From a formula and a table to a frozen design of arrays, and from new data to its rows."""
