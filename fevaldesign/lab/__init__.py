"""What the lab can do, and what it has measured."""
