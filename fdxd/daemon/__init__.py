"""The daemon: sockets on the main thread, the solver on a worker."""
