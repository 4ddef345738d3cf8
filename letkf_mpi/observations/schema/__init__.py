"""When each observation was made: finding the columns, and reading dates and zones."""
