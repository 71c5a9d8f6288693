"""Leaves the lab up: the console on this machine's loopback, and commands to try."""

import os
import pwd
import shlex
import signal
import socket
import sys
import threading
from contextlib import suppress

from network import Host, Network
from programs import API_PORT, GROUP, SERVER, Site, user_of


def pass_on(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


def relay(browser: socket.socket) -> None:
    with suppress(OSError), browser, socket.create_connection(("127.0.0.1", API_PORT)) as api:
        threading.Thread(target=pass_on, args=(browser, api), daemon=True).start()
        pass_on(api, browser)


def serve_console(listener: socket.socket, network: Network) -> None:
    # The listener stays where it was made, and each thread that is started here is on the server's host.
    network.enter(SERVER.name)
    while True:
        threading.Thread(target=relay, args=(listener.accept()[0],), daemon=True).start()


def write_launcher(site: Site) -> str:
    """Writes a script that runs a command on a host as the lab's user, who has the screen and the sound card."""
    user = pwd.getpwuid(int(os.environ.get("SUDO_UID", os.getuid())))
    path, programs = site.folder / "on", site.folder / "bin"
    programs.mkdir()
    (programs / "talkplane").symlink_to(site.binary)
    path.write_text(
        f"""#!/bin/sh
[ $# -ge 2 ] || {{ echo "Usage: $0 HOST COMMAND..." >&2; exit 2; }}
host=$1; shift
exec {"sudo " if user.pw_uid else ""}ip netns exec "{site.network.prefix}-$host" \\
    setpriv --reuid {user.pw_uid} --regid {user.pw_gid} --init-groups \\
    env HOME="$HOME" DISPLAY="$DISPLAY" XDG_RUNTIME_DIR="$XDG_RUNTIME_DIR" ${{PULSE_SERVER:+"PULSE_SERVER=$PULSE_SERVER"}} \\
    PATH={shlex.quote(str(programs))}:"$PATH" "$@"
"""
    )
    path.chmod(0o755)
    for own in (site.folder, site.folder / "site.toml"):
        os.chown(own, user.pw_uid, user.pw_gid)
    return shlex.quote(str(path))


def stay(site: Site, talker: Host, receiver: Host) -> None:
    """Says what can be done, and waits for a signal."""
    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=serve_console, args=(listener, site.network), daemon=True).start()
    on, config = write_launcher(site), shlex.quote(str(site.folder / "site.toml"))
    sudo = "sudo " if "SUDO_UID" in os.environ else ""

    def client(host: Host) -> str:
        return f"{on} {host.name} talkplane {shlex.join(site.client_arguments(user_of(host)))} --call {GROUP}"

    def switch(verb: str) -> str:
        return sudo + " ".join(site.network.cut_command(receiver.name, verb))

    print(
        f"""
The lab stays up until you press Ctrl-C. Its hosts are {", ".join(site.network.made)}.

The console:      http://127.0.0.1:{listener.getsockname()[1]}/#token={site.token}
Talk:             {client(talker)} --live
Listen:           {client(receiver)} --live --multicast
A player's SDP:   {on} server talkplane sdp --config {config} --group {GROUP} >lab.sdp
Play it:          {on} bystander ffplay -protocol_whitelist file,udp,rtp -listen_timeout 3600 lab.sdp
The calls:        {on} server talkplane ctl --config {config} calls list
Who has joined:   {sudo}bridge -d -n {site.network.namespace("switch")} mdb
Cut multicast:    {switch("add")}
Mend it:          {switch("delete")}""",
        file=sys.stderr,
        flush=True,
    )
    with suppress(KeyboardInterrupt):
        signal.pause()
