"""The one pipeline that fits subject records, and its result."""
