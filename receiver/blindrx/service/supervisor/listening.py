"""A TCP server that slow or idle clients cannot hold up."""

import errno
import logging
import socket
import sys
import threading
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import Any

from blindrx.service.settings import split_host
from blindrx_transport.sockets import listening_address

log = logging.getLogger(__name__)
MOST_CLIENTS = 64


class Server(ThreadingTCPServer):
    """A thread for each client. When there are too many, the one that has been here longest is cut off."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 128

    def __init__(self, setting: str, address: str, handler: type[BaseRequestHandler]) -> None:
        """Raises an `OSError` that names the setting."""
        host, port = split_host(address)
        self.address_family, host = listening_address(host)
        self._clients: dict[socket.socket, None] = {}
        self._lock = threading.Lock()
        try:
            super().__init__((host, port), handler)
        except (OSError, TypeError) as error:
            busy = getattr(error, "errno", None) == errno.EADDRINUSE
            cause = (
                f"the port is in use; stop the program that has it, or change --{setting}" if busy else error
            )
            raise OSError(f"cannot listen on {address}: {cause}") from None
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.authority = f"{f'[{host}]' if ':' in host else host}:{self.server_address[1]}"
        """HOST:PORT, for a client on this machine."""
        threading.Thread(target=self.serve_forever, args=[0.2], name=setting, daemon=True).start()

    def server_bind(self) -> None:
        if self.server_address[0] == "::":
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        super().server_bind()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        with self._lock:
            for client in self._clients:
                with suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)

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
