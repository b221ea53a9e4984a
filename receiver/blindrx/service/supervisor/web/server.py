"""A small HTTP server for GET requests, which slow or idle clients cannot hold up."""

import errno
import logging
import socket
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from blindrx.service.settings import split_host
from blindrx_transport.sockets import listening_address

log = logging.getLogger(__name__)
MOST_CLIENTS = 64
_PATIENCE_SECONDS = 10


class Response(NamedTuple):
    body: bytes | str
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200
    headers: Mapping[str, str] = {}


Route = Callable[[Mapping[str, str]], Response]
"""Answers a request, given its query's parameters."""


class _Handler(BaseHTTPRequestHandler):
    server: "HttpServer"
    timeout = _PATIENCE_SECONDS

    def do_GET(self) -> None:
        response = self._answer()
        body = response.body.encode() if isinstance(response.body, str) else response.body
        self.send_response(response.status)
        usual = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        content = {"Content-Type": response.content_type, "Content-Length": str(len(body))}
        for name, value in {**usual, **content, **response.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def _answer(self) -> Response:
        try:
            url = urlsplit(self.path)
            query = dict(parse_qsl(url.query, max_num_fields=32))
        except ValueError:
            return Response("the address cannot be read\n", status=400)
        if url.path not in self.server.routes:
            return Response(f"not found; try {', '.join(self.server.routes)}\n", status=404)
        try:
            return self.server.routes[url.path](query)
        except Exception:
            log.exception("%s failed", url.path)
            return Response("internal error\n", status=500)

    def log_message(self, format: str, *args: Any) -> None:
        log.debug("%r", format % args)


class HttpServer(ThreadingTCPServer):
    """A thread for each client. When there are too many, the one that has been here longest is cut off."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 128

    def __init__(self, address: str, routes: Mapping[str, Route]) -> None:
        host, port = split_host(address)
        self.routes = routes
        self.address_family, host = listening_address(host)
        self._clients: dict[socket.socket, None] = {}
        self._lock = threading.Lock()
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            busy = getattr(error, "errno", None) == errno.EADDRINUSE
            cause = "the port is in use; stop the program that has it, or change --http" if busy else error
            raise OSError(f"cannot listen on {address}: {cause}") from None
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.2], name="http", daemon=True).start()

    def server_bind(self) -> None:
        if self.server_address[0] == "::":
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        super().server_bind()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._lock:
            self._clients[request] = None
            if len(self._clients) > MOST_CLIENTS:
                oldest = next(iter(self._clients))
                del self._clients[oldest]
                with suppress(OSError):
                    oldest.shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._clients.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a client went away: %s", sys.exception())
