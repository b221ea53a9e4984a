"""A small HTTP server for GET requests."""

import logging
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from blindrx.service.supervisor.listening import Server

log = logging.getLogger(__name__)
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


class HttpServer(Server):
    def __init__(self, address: str, routes: Mapping[str, Route]) -> None:
        self.routes = routes
        super().__init__("http", address, _Handler)
        self.url = f"http://{self.authority}"
