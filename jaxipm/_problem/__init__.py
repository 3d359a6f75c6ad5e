"""The linear program as the user states it, and the records that a solve returns."""
