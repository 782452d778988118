"""All that is compiled. A module that uses Numba is imported only when it is needed."""
