"""How much accuracy compression keeps: the audit, tuning, and their statistics."""
