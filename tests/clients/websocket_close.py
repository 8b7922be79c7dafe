"""Both ends of a WebSocket that wait to be closed.

`serve PORT` writes each close that it gets to the file that the client names in X-Report.
`wait ADDRESS PATH REPORT` prints "ready", reads a token, prints "open", and then prints its own close.
On /busy both ends send large messages without a pause, so that a close falls due inside a frame.
"""

import asyncio
import contextlib
import logging
import sys
from pathlib import Path

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

MESSAGE = b"\x88" * 100_000


async def until_closed(socket):
    async def talk():
        while socket.request.path == "/busy":
            await socket.send(MESSAGE)
            await asyncio.sleep(0.005)

    async def listen():
        async for message in socket:
            assert message == MESSAGE

    for task in [asyncio.create_task(talk()), asyncio.create_task(listen())]:
        with contextlib.suppress(ConnectionClosed):
            await task
    await socket.wait_closed()
    return f"{socket.close_code} {socket.close_reason}"


async def run_server(port):
    async def report(socket):
        Path(socket.request.headers["X-Report"]).write_text(await until_closed(socket))

    logging.disable()
    async with serve(report, "127.0.0.1", int(port), compression=None) as server:
        await server.serve_forever()


async def wait(address, path, report):
    print("ready", flush=True)
    headers = {"Authorization": f"Bearer {input()}", "X-Report": report}
    async with connect(f"ws://{address}{path}", additional_headers=headers, proxy=None, open_timeout=60) as socket:
        print("open", flush=True)
        print(await until_closed(socket))


asyncio.run({"serve": run_server, "wait": wait}[sys.argv[1]](*sys.argv[2:]))
