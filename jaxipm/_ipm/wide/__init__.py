"""Column generation for a wide LP, and row generation for a tall one."""
