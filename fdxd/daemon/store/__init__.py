"""What outlasts the process: state, settings and recordings."""
