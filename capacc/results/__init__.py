"""Tables of results, and the declarations of their columns."""
