"""The service: a supervising process with the HTTP server, and a worker process for each input.

    input -> intake -> inbox -> splitter -> streams -> topics -> subscribers      in each worker
                                               \\-> reports -> metrics, page     in the supervisor

To run one inside a program:

    with Service(parse_config({"input": "tcp://127.0.0.1:5555", ...})) as service:
        service.wait_until_ready()
"""

from typing import TYPE_CHECKING, Any

from blindrx.service.config import Config, parse_config
from blindrx.service.config_file import read_config_file

if TYPE_CHECKING:
    from blindrx.service.supervisor.service import Service

__all__ = ["Config", "Service", "parse_config", "read_config_file"]


def __getattr__(name: str) -> Any:
    # `blindrx serve --help` needs the settings, but not the sockets, NumPy or the metrics.
    if name == "Service":
        from blindrx.service.supervisor.service import Service

        return Service
    raise AttributeError(f"module 'blindrx.service' has no attribute {name!r}")
