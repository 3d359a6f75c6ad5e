"""The interior point methods, and the loop that drives them."""
