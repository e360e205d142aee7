"""Light nodes, which hold only what they ask for, and the full nodes that answer them."""
