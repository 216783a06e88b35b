"""From reports of noise and measured SNRs to the noise that is counted. docs/noise.md has the method."""
