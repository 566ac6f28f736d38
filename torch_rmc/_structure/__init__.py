"""What kind of thing each coordinate is, found by trying the model."""
