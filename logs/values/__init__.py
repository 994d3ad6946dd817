"""From columns of text to dates, numbers and lengths of time."""
