"""The validation layer: from what users pass to one outcome and one feature source."""
