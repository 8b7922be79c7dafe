"""A FastAPI backend that learns its public prefix from the gateway. Takes its port."""

import sys
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse

SWAGGER_UI = Path(__file__).parent / "node_modules" / "swagger-ui-dist"

app = FastAPI(title="Shop", docs_url=None)


@app.middleware("http")
async def heed_prefix(request: Request, call_next):
    request.scope["root_path"] = request.headers.get("x-forwarded-prefix", "")
    return await call_next(request)


@app.get("/items/", summary="List the wares")
def items():
    return ["teapot"]


@app.get("/docs", include_in_schema=False)
def docs(request: Request):
    """FastAPI's own page, with its scripts served from here in place of a CDN."""
    root = request.scope["root_path"]
    return get_swagger_ui_html(
        title=app.title,
        openapi_url=f"{root}/openapi.json",
        swagger_js_url=f"{root}/assets/swagger-ui-bundle.js",
        swagger_css_url=f"{root}/assets/swagger-ui.css",
        swagger_favicon_url=f"{root}/assets/favicon-32x32.png",
        swagger_ui_parameters={"validatorUrl": None},
    )


@app.get("/assets/{name}", include_in_schema=False)
def asset(name: str):
    return FileResponse(SWAGGER_UI / name)


uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="critical")
