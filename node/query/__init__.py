"""Reading: queries, and the views that follow them."""
