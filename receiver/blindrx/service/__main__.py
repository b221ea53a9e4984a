"""The entry of a child process. The supervisor starts it, with the descriptor of their connection."""

import logging
import os
import sys
from multiprocessing.connection import Connection

from blindrx.service.reports import Refusal
from blindrx.service.worker.link import Link


def main(descriptor: int) -> int:
    connection = Connection(descriptor)
    try:
        orders = connection.recv()
    except (EOFError, OSError):
        return 1
    link = Link(connection)
    log = logging.getLogger("blindrx")
    log.addHandler(link)
    log.setLevel(logging.INFO)
    try:
        from blindrx.service.worker.loop import run_worker  # here, so that a fault in it is logged

        run_worker(orders, link)
    except Exception as error:
        if link.is_ready or not isinstance(error, OSError | ValueError):
            log.exception("the worker failed")
        else:
            link.send(Refusal(error))
        return 1
    return 0


if __name__ == "__main__":
    os._exit(main(int(sys.argv[1])))  # all is sent and closed, and tearing Numba down is slow
