"""The text of a formula: brackets, bar terms and the expressions of curves."""
