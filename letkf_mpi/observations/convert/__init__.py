"""From raw columns and their `Schema` to the table, in the model's terms. Nothing is collective."""
