"""Messages, files, recordings and the client."""
