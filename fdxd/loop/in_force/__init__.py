"""The allocation in force: what goes into it, and what may stay."""
