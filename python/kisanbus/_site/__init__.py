"""Sites: their schema, how they are read from files, and what makes one valid."""
