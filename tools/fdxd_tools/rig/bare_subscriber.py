"""A program that only receives: it binds the endpoint in its argument, and prints when each message came.

No daemon can answer an update sooner than this takes it in.
"""

import sys
import time

import zmq

if __name__ == "__main__":
    socket = zmq.Context().socket(zmq.SUB)
    socket.bind(sys.argv[1])
    socket.subscribe(b"")
    while sys.stdin.readline():  # one line for each message, so that it ends with its parent
        socket.recv_multipart(copy=False)
        print(time.monotonic(), flush=True)
