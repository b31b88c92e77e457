"""Parties on this machine, with a relay in front of each that can delay, cut and count what passes."""

import asyncio
import json
import os
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from fdadmm import Party

#: No two workers of pytest have a port in common, with each other or with a benchmark.
_LANE = int(os.environ.get("PYTEST_XDIST_WORKER", "gw-1").removeprefix("gw")) + 1
_OWN_PORTS = range(10_000 + _LANE % 20, 32_000, 20)
_PORTS = cycle(_OWN_PORTS)


def free_address() -> str:
    """Below the ports that the system hands out, so that no outgoing connection takes it in the meantime."""
    for port in islice(_PORTS, len(_OWN_PORTS)):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"
    raise OSError("no free port")


class Relays:
    """`delay` is in seconds, in each direction. While `silent`, bytes vanish without a word."""

    def __init__(self, delay: float = 0.0) -> None:
        self.delay, self.silent, self.bytes = delay, False, 0
        self._loop = asyncio.new_event_loop()
        self._servers: list[asyncio.Server] = []
        self._writers: set[asyncio.StreamWriter] = set()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def add(self, behind: str) -> str:
        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError, asyncio.CancelledError):
                far_reader, far_writer = await asyncio.open_connection(*behind.split(":"))
                await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
            writer.close()

        self._servers.append(self._call(asyncio.start_server(serve, "127.0.0.1", 0)))
        return f"127.0.0.1:{self._servers[-1].sockets[0].getsockname()[1]}"

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def deliver() -> None:
            while (item := await queue.get())[1]:
                await asyncio.sleep(item[0] - time.monotonic())
                if not writer.is_closing():
                    writer.write(item[1])
            writer.close()

        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()
        delivery, broken = asyncio.create_task(deliver()), False
        self._writers.add(writer)
        with suppress(OSError):
            while data := await reader.read(1 << 20):
                if not (broken := broken or self.silent):
                    self.bytes += len(data)
                    queue.put_nowait((time.monotonic() + self.delay, data))
        queue.put_nowait((0, b""))
        await delivery
        self._writers.discard(writer)

    def _call(self, work: Any) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(10)

    def cut(self) -> None:
        self._loop.call_soon_threadsafe(lambda: [writer.transport.abort() for writer in self._writers])

    def close(self) -> None:
        async def stop() -> None:
            for server in self._servers:
                server.close()
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.cut()
        self._call(stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def write_network(
    folder: Path, names: Iterable[str], model: dict[str, Any], relays: Relays | None = None, **network: Any
) -> Path:
    """Write keys and a network.toml in which the first party holds the labels."""
    names = list(names)
    tables = {"model": model, "network": {"label_holder": names[0]} | network}
    for name in [*names, *["helper"] * bool(network.get("confidential"))]:
        Party.keygen(name, folder / "keys")
        address = free_address()
        places = {"address": relays.add(address), "listen": address} if relays else {"address": address}
        tables[f"parties.{name}" if name in names else name] = places | {"certificate": f"keys/{name}.crt"}
    lines = (
        f"[{title}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for title, table in tables.items()
    )
    (folder / "network.toml").write_text("\n".join(lines))
    return folder / "network.toml"
