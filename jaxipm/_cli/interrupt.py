"""Ending the process at once on Ctrl-C."""

import os
import signal
import socket
import threading

INTERRUPTED = 130  # the shell's code for that


def exit_on_interrupt() -> None:
    """From now on, Ctrl-C ends the process without waiting for XLA.

    Python runs a signal handler only between two calls of the main thread, and at exit JAX waits
    for a running program. So another thread waits for the signal, and skips all cleaning up.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # The shell has asked a background job to ignore it.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    signal.signal(signal.SIGINT, lambda *_: None)

    def wait() -> None:
        while receiver.recv(1)[0] != signal.SIGINT:
            pass
        try:
            os.write(2, b"jaxipm: error: interrupted\n")
        finally:
            os._exit(INTERRUPTED)

    threading.Thread(target=wait, daemon=True).start()
