"""The sockets: what comes in, what goes out, and who may connect."""
