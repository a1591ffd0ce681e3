"""Columns as people bring them, and the checks on them. Nothing here parses a formula.

- `columns`: any kind of table as a DataFrame, and any column as numbers or labels.
- `labels`: labels that look missing, or that differ only in unseen ways.
- `lookup`: finding a column by its name.
- `values`: strays, and codes for a missing value.
- `size_and_rank`: design matrices that are too large, or collinear.
- `factors`: the levels of grouping factors, nested or crossed.
- `restarts`: group labels that start again in each arm of a study.
"""
