"""Requests on the control socket."""

from collections.abc import Callable, Mapping
from typing import Any

import structlog

from fdxd.daemon.net.messages import Message
from fdxd.model.errors import InputError
from fdxd.model.settings import SolverSettings
from fdxd.wire.codec import Arrays, Header, brief, encode, require_text_keys, unpack_map

log = structlog.get_logger()

Command = Callable[[Header], tuple[Header, Arrays]]


def answer(received: Message, commands: Mapping[str, Command]) -> list[Any]:
    """Run the command in a ROUTER's message, and return the reply in the same envelope."""
    message = list(map(bytes, received.frames))
    body = message.index(b"") + 1 if b"" in message else 1
    try:
        if received.refusal:
            raise InputError(received.refusal)
        if len(message) != body + 1:
            raise InputError(f"a request is one frame, not {len(message) - body}")
        request = unpack_map(message[body], "request")
        name = request.get("cmd")
        if not isinstance(name, str) or name not in commands:
            raise InputError(f"cmd must be one of {', '.join(commands)}, not {brief(name)}")
        solver = request.get("solver")
        if isinstance(solver, dict):
            require_text_keys(solver, SolverSettings.__struct_fields__, "solver")
        header, arrays = commands[name](request)
        reply = encode({"ok": True} | header, arrays)
    except InputError as error:
        reply = encode({"ok": False, "error": str(error)})
    except Exception as error:  # from a plugin's checks, say: no request may stop the daemon
        log.error("request failed", error=repr(error))
        reply = encode({"ok": False, "error": f"{type(error).__name__}: {error}"})
    return [*message[:body], *reply]
