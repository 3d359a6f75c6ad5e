"""The constraint matrix, in whichever way it is stored."""
