"""What the tests share: encoders written from the specifications, servers, and ways to run the command."""
