"""Array helpers and linear algebra, which know nothing of survival data."""
