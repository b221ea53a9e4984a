"""The image's health check: exits with 0 if /healthz answers 200 at the address in BLINDRX_HTTP."""

import os
import sys
from http.client import HTTPConnection, HTTPException

host, _, port = os.environ["BLINDRX_HTTP"].removeprefix("http://").rstrip("/").rpartition(":")
host = "127.0.0.1" if host in ("", "*", "0.0.0.0", "[::]") else host.strip("[]")  # [::] takes IPv4 too
try:
    connection = HTTPConnection(host, int(port), timeout=5)
    connection.request("GET", "/healthz")
    response = connection.getresponse()
except (OSError, HTTPException) as error:
    sys.exit(f"no answer on port {port}: {error}")
print(response.read().decode(), end="")
sys.exit(response.status != 200)
