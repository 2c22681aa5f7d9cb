"""Results held against a truth, and motion parameters tuned to one."""
