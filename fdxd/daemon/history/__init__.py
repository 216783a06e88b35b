"""What happened: events, rates and metrics."""
