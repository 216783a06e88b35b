"""One module for each command or family. They import the solver only when they run."""
