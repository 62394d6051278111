"""What every part of the library stands on. None of it is public."""
