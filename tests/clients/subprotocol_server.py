"""A WebSocket server (`PORT`) that speaks the subprotocol "chat", and says which ones it was offered."""

import asyncio
import logging
import sys

from websockets.asyncio.server import serve


async def greet(socket):
    headers = socket.request.headers
    await socket.send(
        f"{headers['X-Principal-Id']} offered [{headers.get('Sec-WebSocket-Protocol', '')}]"
    )
    await socket.wait_closed()


def select(_, offered):
    return "chat" if "chat" in offered else None


async def main(port):
    logging.disable()
    async with serve(
        greet, "127.0.0.1", int(port), select_subprotocol=select
    ) as server:
        await server.serve_forever()


asyncio.run(main(sys.argv[1]))
