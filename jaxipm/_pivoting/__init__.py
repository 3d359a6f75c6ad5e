"""Methods that pivot on a dense tableau, and what they share."""
