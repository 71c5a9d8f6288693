"""The lab's network: two snooping switches, a router between them, and a namespace for each host.

server, talker, bystander, near1...  -- near switch -- router -- far switch --  far1...
"""

import ctypes
import json
import subprocess
from dataclasses import dataclass
from itertools import count
from pathlib import Path

CLONE_NEWNET = 0x40000000
SUBNETS = {"near": "198.51.100", "far": "203.0.113"}
ROUTER = 254
POOL = "232.1.0.0/16"
HOPS = 16
SWITCH = (
    "type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_querier 1 "
    "mcast_query_response_interval 50 mcast_last_member_interval 20"
)


class Failure(Exception):
    """Why the lab cannot go on."""


def run(*command: str, text: str = "") -> str:
    """Runs a command with this text as its input, and returns its output."""
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise Failure(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
    return done.stdout


@dataclass(frozen=True)
class Host:
    """A host with one link. Its switch's port has its name."""

    name: str
    switch: str
    number: int

    @property
    def address(self) -> str:
        return f"{SUBNETS[self.switch]}.{self.number}"

    @property
    def gateway(self) -> str:
        return f"{SUBNETS[self.switch]}.{ROUTER}"


class Network:
    """The namespaces of one lab. Their names start with a word that no other lab has."""

    def __init__(self) -> None:
        for number in count(1):
            self.prefix = "mlab" if number == 1 else f"mlab{number}"
            try:
                run("ip", "netns", "add", self.namespace("switch"))
                break
            except Failure as failure:
                if "File exists" not in str(failure):
                    raise
        self.made = ["switch"]

    def namespace(self, host: str) -> str:
        return f"{self.prefix}-{host}"

    def on(self, host: str) -> list[str]:
        """The start of a command that runs on a host."""
        return ["ip", "netns", "exec", self.namespace(host)]

    def enter(self, host: str) -> None:
        """Moves the calling thread to a host."""
        with Path("/run/netns", self.namespace(host)).open() as namespace:
            if ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) != 0:
                raise Failure(f"cannot enter {self.namespace(host)}")

    def ip(self, host: str, *lines: str) -> None:
        run("ip", "-n", self.namespace(host), "-batch", "-", text="\n".join(lines))

    def nft(self, host: str, rules: str) -> None:
        run(*self.on(host), "nft", "-f", "-", text=rules)

    def build(self, hosts: list[Host]) -> None:
        self._quieten("switch")
        for switch in SUBNETS:
            self.ip("switch", f"link add {switch} up {SWITCH}")
        self.nft(
            "switch",
            """table bridge lab {
                set cut { type ifname; }
                chain forward {
                    type filter hook forward priority 0; oifname @cut ip daddr 224.0.1.0-239.255.255.255 drop
                }
            }""",
        )
        self._add_router()
        for host in hosts:
            self._add(host.name)
            self._plug(host.name, "eth0", host.switch, host.name)
            self.ip(
                host.name,
                f"address add {host.address}/24 dev eth0",
                f"route add default via {host.gateway}",
            )

    def _add(self, host: str) -> None:
        run("ip", "netns", "add", self.namespace(host))
        self.made.append(host)
        self._quieten(host)

    def _quieten(self, host: str) -> None:
        """Turns IPv6 off, whose own multicast would be counted on the links."""
        setting = "/proc/sys/net/ipv6/conf/default/disable_ipv6"
        run(*self.on(host), "sh", "-c", f"[ ! -e {setting} ] || echo 1 >{setting}")
        self.ip(host, "link set lo up")

    def _plug(self, host: str, interface: str, switch: str, port: str) -> None:
        self.ip(
            "switch",
            f"link add {port} type veth peer name {interface} netns {self.namespace(host)}",
            f"link set {port} master {switch} up",
            f"link set {port} type bridge_slave mcast_flood off",
        )
        self.ip(host, f"link set {interface} up")
        # A DPDK port reads frames as they are, so their checksums must be filled in.
        run(*self.on(host), "ethtool", "-K", interface, "tx", "off")

    def _add_router(self) -> None:
        """Routes unicast, and the pool from near to far. It needs no daemon, and no multicast routing in the kernel."""
        self._add("router")
        for switch, subnet in SUBNETS.items():
            self._plug("router", switch, switch, f"router-{switch}")
            self.ip("router", f"address add {subnet}.{ROUTER}/24 dev {switch}")
        self.ip("switch", "link set router-near type bridge_slave mcast_router 2")
        self.ip("router", "link set far address 02:00:00:00:00:fe")
        run(*self.on("router"), "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")
        self.nft(
            "router",
            f"""table netdev lab {{
                chain route {{
                    type filter hook ingress device near priority 0
                    ip daddr {POOL} ip ttl {HOPS} ip ttl set {HOPS - 1} ether saddr set 02:00:00:00:00:fe fwd to far
                }}
            }}""",
        )

    def cut_command(self, host: str, verb: str = "add") -> list[str]:
        """The command by which the switch stops passing multicast to a host, or with `delete` resumes."""
        return [*self.on("switch"), "nft", verb, "element", "bridge", "lab", "cut", "{", host, "}"]

    def packets(self) -> dict[str, tuple[int, int]]:
        """How many packets each switch port has taken from its host, and sent to it."""
        links = json.loads(run("ip", "-n", self.namespace("switch"), "-json", "-stats", "link"))
        return {
            link["ifname"]: (link["stats64"]["rx"]["packets"], link["stats64"]["tx"]["packets"])
            for link in links
            if "master" in link
        }

    def remove(self) -> None:
        for host in reversed(self.made):
            run("ip", "netns", "delete", self.namespace(host))
