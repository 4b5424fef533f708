"""Usage: dmabuf_relay.py LISTEN_SOCKET COMPOSITOR_SOCKET

xdg-desktop-portal-wlr 0.7 starts a cast only if the compositor offers a DMA buffer, which sway cannot
do without a GPU. This relays one Wayland connection and adds that offer. The portal, having no GPU
either, then uses shared memory.
"""

import os
import select
import socket
import struct
import sys

BUFFER, LINUX_DMABUF, BUFFER_DONE = 0, 5, 6  # Events of zwlr_screencopy_frame_v1.

listener = socket.socket(socket.AF_UNIX)
listener.bind(sys.argv[1])
listener.listen()
print("listening", flush=True)
portal, _ = listener.accept()
compositor = socket.socket(socket.AF_UNIX)
compositor.connect(sys.argv[2])
unsent, sizes = b"", {}


def with_offers(data):
    global unsent
    unsent, whole = unsent + data, b""
    while len(unsent) >= 8:
        sender, opcode, length = struct.unpack_from("=IHH", unsent)
        if len(unsent) < length:
            break
        message, unsent = unsent[:length], unsent[length:]
        if (opcode, length) == (BUFFER, 24):
            sizes[sender] = message[12:20]
        elif (opcode, length) == (BUFFER_DONE, 8) and sender in sizes:
            whole += struct.pack("=IHH4s", sender, LINUX_DMABUF, 20, b"XR24") + sizes.pop(sender)
        whole += message
    return whole


while True:
    for end in select.select([portal, compositor], [], [])[0]:
        data, fds, _, _ = socket.recv_fds(end, 65536, 32)
        if not data:
            sys.exit()
        if end is portal:
            socket.send_fds(compositor, [data], fds)
        else:
            socket.send_fds(portal, [with_offers(data)], fds)
        for fd in fds:
            os.close(fd)
