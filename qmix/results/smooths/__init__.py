"""What results say of smooth terms: `table` has their tests and notes, and `plot` their curves."""
