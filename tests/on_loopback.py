"""Launch two solver processes. Run it inside `unshare`, where loopback is the only network."""

import fcntl
import socket
import struct
import subprocess
import sys

_SET_INTERFACE_FLAGS, _UP = 0x8914, 0x1

if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    socket.sethostname("localhost")
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    command = [sys.executable, sys.argv[1], "127.0.0.1:12345", "2"]
    processes = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        sys.exit(max(abs(process.wait(timeout=240)) for process in processes))
    finally:
        for process in processes:
            process.kill()
