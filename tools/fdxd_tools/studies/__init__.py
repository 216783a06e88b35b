"""Experiments on synthetic binders. Each returns its tables as Markdown and saves its pictures."""
