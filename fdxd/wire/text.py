"""Text from another program, made safe to show."""


def printable(text: object, keep: str = "") -> str:
    """Spell out what a terminal would obey or hide, as in `\\x1b`, except for the characters in `keep`."""
    if (text := str(text)).isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)
