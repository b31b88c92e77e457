"""Where a party listens and is dialled."""

import ipaddress
import re
import socket


def require_address(text: str) -> str:
    found = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)(%[\w.-]+)?\]|[\w.-]{1,253}):([0-9]{1,5})", text, re.ASCII)
    try:
        if not (found and 0 < int(found[3]) < 65536) or (found[1] and ipaddress.ip_address(found[1]).version != 6):
            raise ValueError
    except ValueError:
        raise ValueError(f"an address is HOST:PORT, such as 127.0.0.1:7001 or [::1]:7001; got {text!r}") from None
    return text


def on_this_host(address: str) -> str:
    """With the number of an IPv6 zone in place of its name."""

    def number(zone: re.Match[str]) -> str:
        try:
            return f"%{zone[1] if zone[1].isdecimal() else socket.if_nametoindex(zone[1])}"
        except OSError:
            known = ", ".join(name for _, name in socket.if_nameindex())
            raise ValueError(f"the zone of {address} must be an interface of this host, which has {known}") from None

    return re.sub(r"%([\w.-]+)", number, address)
