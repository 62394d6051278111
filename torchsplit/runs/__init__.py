"""What a layer works on, from the opening of a run to its certificate."""
