"""The checks of scripts/nic-lab, which starts this in mount and process namespaces of its own.

The clients are on the host's side of a bridge. The guest's kernel stands in for a router that has
VLANs and speaks LACP.
"""

import argparse
import ctypes
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from guest import Failure, Guest, address_of, host, make_disk, wait_for
from server import SIP, Server

CLONE_NEWNET = 0x40000000
ON_LINK = 'address = ["198.51.100.1/24", "2001:db8::1/64"]\n'
ROUTED = 'address = "203.0.113.1/24"\ngateway = "203.0.113.254"\n'
DRIVERS = {"e1000e": "net_e1000_em", "virtio": "net_virtio", "vmxnet3": "net_vmxnet3"}


def eal(*nics: str, bond_mode: int | None = None) -> str:
    words = [word for nic in nics for word in ("-a", address_of(nic))]
    if bond_mode is not None:
        members = ",".join(f"member={address_of(nic)}" for nic in nics)
        words.append(f"--vdev=net_bonding0,mode={bond_mode},{members}")
    return f"eal = {json.dumps(words)}\n"


def expect(holds: bool, what: str) -> None:
    if not holds:
        raise Failure(what)


def set_up(server: Server) -> None:
    """The server says why its NIC is not ready. After check's remedies and a reboot, it runs."""
    guest = server.guest
    server.configure(ON_LINK + "cores = [1, 2]\n" + eal(*DRIVERS, "spare", "lacp0", "lacp1"))
    remedies = server.remedies()
    server.configure(ON_LINK + "cores = [1, 2]\n" + eal("e1000e"))
    guest.run("systemctl enable --now talkplane")
    server.expect_in_log("is not bound to VFIO")
    limit = guest.run("systemctl show --value --property StartLimitIntervalUSec talkplane")
    expect(limit.strip() == "0", "the unit would give up after some quick failures")
    guest.run("systemctl stop talkplane")
    for remedy in remedies:
        guest.run(remedy)
    guest.reboot()
    expect(not server.remedies(), f"after a reboot, check still says to run {server.remedies()}")
    server.wait_for("link_up", 1)
    user = guest.run("ps -o user:20= -p $(systemctl show --value --property MainPID talkplane)")
    expect(user.strip() == "talkplane", f"the server runs as {user}")
    server.call()


def lay_router(guest: Guest) -> None:
    guest.run("""ip address add 2001:db8::2/64 dev uplink nodad; sysctl -qw net.ipv4.ip_forward=1
        ip link add link uplink name tagged type vlan id 100
        ip link add trunk type bond mode 802.3ad miimon 100 lacp_rate fast
        ip link set switch0 master trunk; ip link set switch1 master trunk""")


def route_through(guest: Guest, interface: str) -> None:
    guest.run(f"""ip address flush dev tagged; ip address flush dev trunk
        ip address add 203.0.113.254/24 dev {interface}; ip link set {interface} up""")


def queues_ipv6_and_link_loss(nic: str, server: Server) -> None:
    """Two workers share one call, over each IP version. It outlasts its cable being pulled."""
    server.start(ON_LINK + "cores = [1, 2]\nspread = 2\nchecksum_offload = true\n" + eal(nic))
    server.expect_in_log(f'driver="{DRIVERS[nic]}"')
    expect("queues=2" in server.log(), "the NIC does not have two queues")

    def pull_cable() -> None:
        for is_up in (False, True):
            server.guest.set_link(nic, is_up)
            server.wait_for("link_up", int(is_up))
        host("ping -c 1 -w 30 198.51.100.1")

    server.call(meanwhile=pull_cable)
    host("ip neighbour flush dev lab; ping -c 1 -w 30 2001:db8::1")
    server.call("[2001:db8::2]")


def vlan(nic: str, server: Server) -> None:
    route_through(server.guest, "tagged")
    server.start(ROUTED + "cores = [2]\nvlan = 100\n" + eal(nic))
    expect("vlan_filter=true" in server.log(), "the NIC does not filter VLANs")
    server.call()


def two_nics(server: Server) -> None:
    """One call has listeners on both NICs."""
    first = f'address = "198.51.100.1/24"\ndevice = "{address_of("virtio")}"\ncores = [1]\nspread = 2\n'
    second = f'[[media.nic]]\naddress = "198.51.100.3/24"\ndevice = "{address_of("vmxnet3")}"\ncores = [2]\n'
    server.start(first + eal("virtio", "vmxnet3") + second)
    server.call()
    for worker in (0, 1):
        expect(bool(server.metric(f'voice_copies_total{{worker="{worker}"')), f"worker {worker} made no copy")


def active_backup(server: Server) -> None:
    """A call outlasts the loss of each member's link, and then the removal of one."""
    guest = server.guest
    server.start(ON_LINK + "cores = [1, 2]\n" + eal("virtio", "spare", bond_mode=1))

    def fail(nic: str) -> None:
        guest.set_link(nic, False)
        server.wait_for("bond_members_down", 1)

    def unplug() -> None:
        guest.run(f"timeout 60 sh -c 'echo 1 > /sys/bus/pci/devices/{address_of('spare')}/remove'")
        server.wait_for("bond_members_down", 1)

    try:
        server.call(meanwhile=partial(fail, "virtio"))
        guest.set_link("virtio", True)
        server.wait_for("bond_members_down", 0)
        server.call(meanwhile=unplug)
        guest.run("systemctl restart talkplane")
        server.expect_in_log(f"the bond starts without {address_of('spare')}")
        server.wait_for("link_up", 1)
        server.call()
    finally:
        guest.set_link("virtio", True)
        guest.run("echo 1 > /sys/bus/pci/rescan")


def lacp(server: Server) -> None:
    """The bond agrees with Linux's LACP while no call runs, and a call outlasts the loss of a cable."""
    guest = server.guest
    route_through(guest, "trunk")
    server.start(ROUTED + "cores = [2]\n" + eal("lacp0", "lacp1", bond_mode=4))
    server.wait_for("bond_members_down", 0)
    wait_for("Linux to aggregate both", lambda: "Number of ports: 2" in guest.run("cat /proc/net/bonding/trunk"))

    def pull_cable() -> None:
        for end in ("lacp0", "switch0"):
            guest.set_link(end, False)
        server.wait_for("bond_members_down", 1)
        host("ping -c 1 -w 30 203.0.113.1")

    server.call()
    server.call(meanwhile=pull_cable)


def removal(server: Server) -> None:
    """The server ends when its only NIC is removed, and runs again once that is back."""
    server.start(ON_LINK + "cores = [2]\n" + eal("e1000e"))
    server.guest.run(f"timeout 60 sh -c 'echo 1 > /sys/bus/pci/devices/{address_of('e1000e')}/remove'")
    server.expect_in_log("was removed")
    server.guest.run("echo 1 > /sys/bus/pci/rescan; udevadm settle")
    # driverctl loads an override once a boot, so the NIC comes back under the kernel's driver.
    server.expect_in_log("is not bound to VFIO")
    for remedy in server.remedies():
        server.guest.run(remedy)
    server.wait_for("link_up", 1)
    server.call()


def transmit_hang(server: Server) -> None:
    """A NIC that stops sending, and tells nobody, is reset under a running call."""
    server.start(ON_LINK + "cores = [2]\n" + eal("e1000e"))

    def hang() -> None:
        # This clears the transmit enable bit of the 82574's TCTL register, from outside the guest.
        start = server.guest.run(f"head -n 1 /sys/bus/pci/devices/{address_of('e1000e')}/resource").split()[0]
        server.guest.poke(int(start, 16) + 0x400, 0)
        ping = ["ping", "-q", "-i", "0.005", "-w", "60", "198.51.100.1"]
        with subprocess.Popen(ping, stdout=subprocess.DEVNULL) as load:
            server.wait_for("device_resets", 1)
            load.kill()
        server.wait_for("link_up", 1)

    host("ping -c 1 -w 30 198.51.100.1")
    server.call(meanwhile=hang)


def af_xdp(server: Server) -> None:
    """AF_XDP runs under the unit, and reads both of an interface's queues."""
    server.guest.run("ip link set shared arp off addrgenmode none up")
    media = ON_LINK + 'cores = [2]\neal = ["--no-pci", "--vdev=net_af_xdp0,iface=shared"]\n'
    server.configure(media)
    for remedy in server.remedies():
        server.guest.run(remedy)
    server.start(media)
    expect("queues=2" in server.log(), "only one queue is read")
    server.call()
    host("ping -c 1 -w 30 2001:db8::1")


def missing_driver(server: Server) -> None:
    server.guest.run("systemctl stop talkplane; mv /usr/lib/*/dpdk/pmds-*/librte_net_vmxnet3.so* /root")
    server.configure(ON_LINK + "cores = [2]\n" + eal("vmxnet3"))
    remedies = server.remedies()
    expect(len(remedies) == 1 and "install librte-net-vmxnet3-" in remedies[0], f"check says {remedies}")


CHECKS: dict[str, Callable[[Server], None]] = {
    **{f"{nic}-queues-ipv6-link-loss": partial(queues_ipv6_and_link_loss, nic) for nic in DRIVERS},
    **{f"{nic}-vlan": partial(vlan, nic) for nic in DRIVERS},
    "two-nics": two_nics,
    "bond-active-backup": active_backup,
    "bond-lacp": lacp,
    "transmit-hang": transmit_hang,
    "removal": removal,
    "af-xdp-queues": af_xdp,
    "missing-driver": missing_driver,
}


def run_checks(server: Server, names: list[str]) -> dict[str, bool]:
    def attempt(name: str, check: Callable[[Server], None]) -> bool:
        start = time.monotonic()
        try:
            check(server)
        except Failure as failure:
            print(f"FAILED {name}: {failure}\n{server.log()[-3000:]}", file=sys.stderr)
            return False
        print(f"passed {name} in {time.monotonic() - start:.0f} s", file=sys.stderr)
        return True

    if not attempt("install-check-reboot", set_up):
        return dict.fromkeys(["install-check-reboot", *names], False)
    lay_router(server.guest)
    return {"install-check-reboot": True} | {name: attempt(name, CHECKS[name]) for name in names}


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/nic-lab")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--only", type=lambda names: names.split(","), default=list(CHECKS))
    parser.add_argument("base", type=Path)
    parser.add_argument("package", type=Path)
    arguments, start = parser.parse_args(), time.monotonic()
    if unknown := set(arguments.only) - CHECKS.keys():
        parser.error(f"there is no check {unknown.pop()}; there are {', '.join(CHECKS)}")

    with tempfile.TemporaryDirectory(prefix="nic-lab-") as folder:
        work = Path(folder)
        host(f"dpkg-deb --extract {arguments.package} {work}/package")
        make_disk(arguments.base, arguments.package, work)
        expect(ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0, "cannot make a network namespace")
        host(f"""ip link set lo up; ip link add lab address 52:54:00:00:01:00 type bridge; ip link set lab up
            ip address add 198.51.100.10/24 dev lab; ip address add 2001:db8::10/64 dev lab nodad
            ip route add 203.0.113.0/24 via {SIP}""")
        guest = Guest(work)
        try:
            results = run_checks(Server(guest, work / "package/usr/bin/talkplane"), arguments.only)
        finally:
            guest.qemu.kill()

    passed, failed = ([name for name in results if results[name] == own] for own in (True, False))
    seconds = round(time.monotonic() - start)
    if arguments.json:
        print(json.dumps({"passed": passed, "failed": failed, "seconds": seconds}))
    else:
        print(f"{len(passed)} checks passed and {len(failed)} failed, in {seconds} s.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
