"""Tables, pages and plot styles, which know nothing of fits."""
