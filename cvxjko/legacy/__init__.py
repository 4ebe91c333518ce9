"""What exists only so that the files of earlier releases keep opening and resuming."""
