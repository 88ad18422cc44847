"""What a testing machine records, and its pairing with the frames."""
