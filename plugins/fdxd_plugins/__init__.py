"""Modes beside FDX-PD-DSB, registered under the entry point group fdxd.modes."""
