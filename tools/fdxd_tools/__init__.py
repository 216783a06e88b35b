"""The fdxd command and its tools. Nothing here is a public Python interface."""
