"""The server and the clients that run on the lab's hosts."""

import json
import math
import os
import secrets
import subprocess
import time
import wave
from array import array
from pathlib import Path
from typing import Any

from network import HOPS, POOL, Failure, Host, Network, run

SERVER = Host("server", "near", 2)
# DPDK is a host of its own on the server's link.
DPDK_ADDRESS = "198.51.100.1"
API_PORT = 8080
GROUP = "sip:lab@example.org"
# It is the same group without a bearer.
PLAIN_GROUP = "sip:plain@example.org"
PASSWORD = "lab"
RATE = 16_000
FRAME = RATE // 50
AMPLITUDE = 8000
PATIENCE = 45


def user_of(host: Host) -> str:
    return f"sip:{host.name}@example.org"


def site_file(hosts: list[Host], driver: str, token: str) -> str:
    media = f'address = "{SERVER.address}"'
    if driver == "dpdk":
        eal = "--no-huge -m 128 --no-pci --no-shconf --no-telemetry --vdev=net_af_packet0,iface=eth0"
        media = (
            f'address = "{DPDK_ADDRESS}/24"\ngateway = "{SERVER.gateway}"\neal = {json.dumps(eal.split())}'
        )
    users = "".join(
        f'\n[[user]]\nid = "{user_of(host)}"\npassword = "{PASSWORD}"\nallow = ["emergency", "cancel-emergency"]\n'
        for host in hosts
    )
    members = json.dumps([user_of(host) for host in hosts])
    return f"""domain = "example.org"
state = "state.db"

[sip]
listen = ["udp:{SERVER.address}:5060"]

[api]
listen = "127.0.0.1:{API_PORT}"
token = "{token}"

[media]
driver = "{driver}"
{media}
ports = "20000-20099"

[multicast]
pool = "{POOL}"

[[group]]
id = "{GROUP}"
model = "chat"
members = {members}
multicast = "pool"
multicast_ttl = {HOPS}
timers = {{ t2 = "1h" }}

[[group]]
id = "{PLAIN_GROUP}"
model = "chat"
members = {members}
timers = {{ t2 = "1h" }}
{users}"""


def write_tone(path: Path, seconds: int) -> None:
    period = array("h", (int(AMPLITUDE * math.sin(2 * math.pi * 500 * at / RATE)) for at in range(FRAME)))
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(period.tobytes() * 50 * seconds)


def seconds_of_tone(path: Path) -> float:
    """For how long a recording is at least half as loud as the tone."""
    with wave.open(str(path), "rb") as file:
        samples = array("h", file.readframes(file.getnframes()))
    frames = (samples[at : at + FRAME] for at in range(0, len(samples), FRAME))
    return sum(max(frame) > AMPLITUDE / 2 for frame in frames) / 50


class Program:
    """A process whose output goes to a file."""

    def __init__(self, command: list[str], log: Path) -> None:
        self.log = log
        with log.open("wb") as output:
            # In a session of its own, Ctrl-C reaches it only by way of `stop`.
            self.process = subprocess.Popen(
                command,
                cwd=log.parent,
                env={**os.environ, "RUNTIME_DIRECTORY": str(log.parent)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def wait_for(self, text: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while True:
            is_over = self.process.poll() is not None or time.monotonic() > deadline
            if text in self.log.read_text():
                return
            if is_over:
                raise Failure(f"{self.log.stem} never said {text}. It said:\n{self.log.read_text()}")
            time.sleep(0.02)

    def last_event(self, *names: str) -> str | None:
        """Which of these events a client has printed last."""
        lines = self.log.read_text().splitlines()
        events = [json.loads(line)["event"] for line in lines if line.startswith("{")]
        return next((event for event in reversed(events) if event in names), None)

    def finish(self, seconds: float) -> None:
        try:
            status = self.process.wait(seconds + PATIENCE)
        except subprocess.TimeoutExpired:
            status = None
        if status != 0:
            raise Failure(f"{self.log.stem} did not end well. It said:\n{self.log.read_text()}")

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


class Site:
    """Starts talkplane on the network's hosts, with its files in one folder."""

    def __init__(self, network: Network, binary: Path, folder: Path) -> None:
        self.network, self.binary, self.folder = network, str(binary), folder
        self.token = secrets.token_hex(16)
        self.programs: list[Program] = []

    def _start(self, host: Host, *arguments: str) -> Program:
        command = [*self.network.on(host.name), self.binary, *arguments]
        self.programs.append(Program(command, self.folder / f"{host.name}.log"))
        return self.programs[-1]

    def serve(self, hosts: list[Host], driver: str) -> None:
        (self.folder / "site.toml").write_text(site_file(hosts, driver, self.token))
        self._start(SERVER, "serve", "--config", "site.toml").wait_for("ready sip=")

    def client_arguments(self, user: str) -> list[str]:
        return [
            "client",
            "--server",
            f"{SERVER.address}:5060",
            "--user",
            user,
            "--password",
            PASSWORD,
        ]

    def client(self, host: Host, *arguments: str) -> Program:
        return self._start(host, *self.client_arguments(user_of(host)), "--json", *arguments)

    def traffic(self) -> dict[str, int]:
        """The server's own count of its copies."""
        ctl = [self.binary, "ctl", "--config", str(self.folder / "site.toml"), "--json", "status"]
        status: dict[str, Any] = json.loads(run(*self.network.on(SERVER.name), *ctl))
        return dict(status["traffic"])

    def stop(self) -> None:
        for program in reversed(self.programs):
            program.stop()
