"""The command line of a script that is both a server and its client.

`serve PORT` listens on loopback. `call URL...` does the same against each URL, and prints a JSON
list of what the client saw.
"""

import json
import os
import signal
import sys
from collections.abc import Callable

LIFETIME_SECONDS = 180


def main(serve: Callable[[int], None], call: Callable[[str], object]) -> None:
    signal.alarm(LIFETIME_SECONDS)

    # No proxy, key, profile or telemetry setting of the user's reaches a vendor's library.
    os.environ.clear()
    os.environ.update(
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        BOTO_CONFIG=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
        NETRC=os.devnull,
        NO_PROXY="*",
        OTEL_SDK_DISABLED="true",
    )

    command, *arguments = sys.argv[1:]
    if command == "serve":
        serve(int(arguments[0]))
    else:
        print(json.dumps([call(url) for url in arguments]))
