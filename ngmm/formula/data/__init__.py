"""The user's table, as plain columns, numbers and labels."""
