"""Reading a wide matrix in blocks of columns, wherever and however it is stored."""
