"""A WebSocket echo server (`serve PORT`), and a client that prints what it saw (`call ADDRESS TOKEN SHORT_TOKEN`)."""

import asyncio
import json
import logging
import sys

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import InvalidStatus


async def echo(socket):
    await socket.send(socket.request.headers["X-Principal-Id"])
    async for message in socket:
        await socket.send(message)


async def run_server(port):
    logging.disable()
    async with serve(echo, "127.0.0.1", int(port), backlog=512) as server:
        await server.serve_forever()


async def call(address, token, short_token):
    def dial(path, credential):
        headers = {"Authorization": f"Bearer {credential}"} if credential else {}
        return connect(f"ws://{address}{path}", additional_headers=headers, proxy=None, open_timeout=60)

    async def echoes(index):
        async with dial("/", token) as socket:
            await socket.recv()
            await socket.send(str(index) * 100)
            return await socket.recv() == str(index) * 100

    expiring, lasting = await dial("/", short_token), await dial("/lasting", short_token)
    seen = {"greeting": await lasting.recv(), "echoed": sum(await asyncio.gather(*map(echoes, range(200))))}
    try:
        await dial("/", None)
    except InvalidStatus as refusal:
        seen["anonymous"] = refusal.response.status_code
    await asyncio.wait_for(expiring.wait_closed(), 20)
    seen["expiring"] = expiring.state.name.lower()
    await lasting.send("still here")
    seen["lasting"] = await lasting.recv()
    print(json.dumps(seen))


asyncio.run({"serve": run_server, "call": call}[sys.argv[1]](*sys.argv[2:]))
