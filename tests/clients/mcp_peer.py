"""The MCP SDK's own server and client, over Streamable HTTP."""

import asyncio

import peers


def serve(port: int) -> None:
    import uvicorn
    from mcp.server import MCPServer

    server = MCPServer("sums")

    @server.tool()
    def add(a: int, b: int) -> int:
        return a + b

    uvicorn.run(server.streamable_http_app(), host="127.0.0.1", port=port)


async def converse(url: str) -> object:
    from mcp import Client, MCPError

    async with Client(f"{url}/mcp", read_timeout_seconds=60) as client:
        result = await client.call_tool("add", {"a": 1, "b": 2})
        seen = {"sum": result.structured_content}
        try:
            await client.read_resource("file:///missing")
        except MCPError as error:
            seen["missing"] = error.error.model_dump()
        return seen


peers.main(serve, lambda url: asyncio.run(converse(url)))
