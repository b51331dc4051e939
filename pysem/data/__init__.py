"""The user's data: reading it, checking its columns, and ordering its rows in time."""
