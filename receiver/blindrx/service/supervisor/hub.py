"""Joins the messages of several workers onto the one output, and passes subscriptions back to them."""

import threading

import zmq

from blindrx.service.settings import ServiceSettings
from blindrx_transport.sockets import Closing, Listener


class Hub(Closing):
    """The forwarding runs inside libzmq, on a thread that never needs Python's lock."""

    def __init__(self, settings: ServiceSettings, collection_point: str, queue: int) -> None:
        secret, clients = settings.output_secret_key, settings.output_client_keys
        self._listener = Listener(settings.output, queue=queue, secret_key=secret, client_keys=clients)
        self.endpoint = self._listener.endpoint
        context = self._listener.context
        self._workers, self._control, self._remote = map(context.socket, (zmq.XSUB, zmq.PAIR, zmq.PAIR))
        self._workers.bind(collection_point)
        self._control.bind("inproc://control")
        self._remote.connect("inproc://control")
        sockets = self._workers, self._listener.socket, None, self._control
        self._thread = threading.Thread(target=zmq.proxy_steerable, args=sockets, name="hub", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._remote.send(b"TERMINATE")
        self._thread.join()
        for socket in (self._workers, self._control, self._remote):
            socket.close(linger=0)
        self._listener.close()
