"""Text that came from outside."""


def printable(text: str) -> str:
    """On one line, and with escapes in place of the characters that a terminal would obey."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
