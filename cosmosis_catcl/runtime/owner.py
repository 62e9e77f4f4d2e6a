"""Names temporary files after the process that owns them, so that no live job loses its own."""

import os
import secrets
import socket
from contextlib import suppress


def owner_name() -> str:
    """A new name of the form HOST.PROCESS.TOKEN, which no other process will use."""
    return f"{_host()}.{os.getpid()}.{secrets.token_hex(4)}"


def has_ended(name: str) -> bool:
    """Whether the process behind an `owner_name` is known to be gone. On another node it is not."""
    try:
        host, process, _ = name.rsplit(".", 2)
        if host == _host():
            os.kill(int(process), 0)  # Signal 0 only asks whether the process exists.
    except ProcessLookupError:
        return True
    except (ValueError, OverflowError, OSError):
        pass
    return False


def _host() -> str:
    """The host's name and its process namespace, since containers can share a name."""
    with suppress(OSError):
        return f"{socket.gethostname()}-{os.stat('/proc/self/ns/pid').st_ino}"
    return socket.gethostname()
