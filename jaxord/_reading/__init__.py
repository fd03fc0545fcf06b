"""Reading the data that users bring, and refusing those that could mean two things."""
