"""On the path of the processes that sweep tests start: bars and logs any address but loopback."""

import os
import socket
import sys


def _guard(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        sock, address = arguments
        if sock.family in (socket.AF_INET, socket.AF_INET6) and address[0] != "127.0.0.1":
            with open(os.environ["OTHER_ADDRESSES_LOG"], "a") as log:  # noqa: PTH123
                print(event, address, sys.argv, file=log)
            raise OSError(f"{address} is not loopback")


sys.addaudithook(_guard)
