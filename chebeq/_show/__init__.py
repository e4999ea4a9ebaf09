"""How a solution shows itself: in text and in figures."""
