"""The entry of a child process. The supervisor starts it, with the descriptor of their connection."""

import logging
import os
import sys
from multiprocessing.connection import Connection

from blindrx.service.reports import Orders, Refusal, RelayOrders
from blindrx.service.worker.link import Link


def _work(orders: Orders, link: Link) -> None:
    if isinstance(orders, RelayOrders):
        from blindrx.service.worker.relay import run_relay

        run_relay(orders, link)
    else:
        from blindrx.service.worker.loop import run_worker

        run_worker(orders, link)


def main(descriptor: int) -> int:
    connection = Connection(descriptor)
    try:
        orders, generation = connection.recv()
    except (EOFError, OSError):
        return 1
    link = Link(connection, generation)
    log = logging.getLogger("blindrx")
    log.addHandler(link)
    log.setLevel(logging.INFO)
    try:
        _work(orders, link)
    except Exception as error:
        if link.is_ready or not isinstance(error, OSError | ValueError):
            log.exception("the worker failed")
        else:
            link.send(Refusal(error))
        return 1
    return 0


if __name__ == "__main__":
    os._exit(main(int(sys.argv[1])))  # all is sent and closed, and tearing Numba down is slow
