"""A FastAPI backend that fails in the framework's own ways. Takes its port as the argument."""

import sys

import uvicorn
from fastapi import FastAPI, HTTPException
from fastapi.middleware.gzip import GZipMiddleware

app = FastAPI(debug=True)
app.add_middleware(GZipMiddleware, minimum_size=1)


@app.get("/pets/{number}")
def pet(number: int):
    if number == 0:
        raise RuntimeError("/srv/app/secret.py")
    raise HTTPException(404, "No such pet")


uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="critical")
