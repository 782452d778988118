"""Tools that repeat a whole method on parts of the rows."""
