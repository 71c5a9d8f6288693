"""The virtual machine: its disk, its NICs, and a root shell in it."""

import base64
import json
import re
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

VIRTIO = "virtio-net-pci,iommu_platform=on,disable-legacy=on"
MULTIQUEUE = f"{VIRTIO},mq=on,vectors=8"
SWITCH_PORT = f"{VIRTIO},speed=1000,duplex=full"
# Each NIC's PCI slot and model. Those in CABLES are wired to each other, and the rest to the host's bridge.
NICS = {
    "uplink": (3, VIRTIO),
    "e1000e": (4, "e1000e"),
    "virtio": (5, MULTIQUEUE),
    "vmxnet3": (6, "vmxnet3"),
    "spare": (7, MULTIQUEUE),
    "lacp0": (8, SWITCH_PORT),
    "lacp1": (9, SWITCH_PORT),
    "switch0": (10, SWITCH_PORT),
    "switch1": (11, SWITCH_PORT),
    "shared": (12, MULTIQUEUE),
}
CABLES = {"lacp0": 0, "switch0": 0, "lacp1": 1, "switch1": 1}

SHELL_UNIT = """[Unit]
After=multi-user.target
[Service]
ExecStart=/bin/sh -c 'exec </dev/ttyS1 >/dev/ttyS1; stty raw -echo; echo @@0; exec sh'
[Install]
WantedBy=multi-user.target
"""


class Failure(Exception):
    """A check found something other than what a user would expect."""


def host(script: str) -> str:
    done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise Failure(f"{script}: {done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def wait_for(what: str, holds: Callable[[], bool], seconds: float = 150) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting for {what}")
        time.sleep(1)


def address_of(nic: str) -> str:
    return f"0000:00:{NICS[nic][0]:02x}.0"


def mac_of(nic: str) -> str:
    return f"52:54:00:00:00:{NICS[nic][0]:02x}"


def make_disk(base: Path, package: Path, work: Path) -> None:
    """Installs the package on a copy of the base system, with only what it depends on."""
    root = work / "root"
    host(f"""cd {work}; mkdir root upper scratch
        mount -t overlay -o lowerdir={base},upperdir=upper,workdir=scratch guest root
        cp {package} root/root/talkplane.deb; cp /etc/resolv.conf /etc/hosts root/etc/
        apt-config dump | grep -i '^Acquire::.*proxy' > root/etc/apt/apt.conf.d/90proxy || true
        mount -t proc proc root/proc; mount --bind /dev/null root/dev/null || true
        export DEBIAN_FRONTEND=noninteractive
        chroot root apt-get update -qq
        chroot root apt-get install -y -qq --no-install-recommends /root/talkplane.deb
        chroot root apt-get clean; umount root/proc; umount root/dev/null || true
        rm -rf root/root/talkplane.deb root/var/lib/apt/lists/*; mkdir -p root/boot/grub
        cp root/boot/vmlinuz-* kernel; cp root/boot/initrd.img-* initrd""")
    (root / "etc/systemd/system/lab-shell.service").write_text(SHELL_UNIT)
    (root / "etc/fstab").write_text("/dev/vda / ext4 defaults 0 0\n")
    for nic in ("uplink", "switch0", "switch1", "shared"):
        link = f"[Match]\nPermanentMACAddress={mac_of(nic)}\n[Link]\nName={nic}\n"
        (root / f"etc/systemd/network/10-{nic}.link").write_text(link)
    host(f"""cd {work}; systemctl --quiet --root root enable lab-shell
        mke2fs -q -t ext4 -d root disk 3G; umount root""")


class Guest:
    """A running machine. It starts with the kernel line that GRUB's configuration would give it."""

    def __init__(self, work: Path) -> None:
        self.work = work
        self.boot("")

    def boot(self, kernel_line: str) -> None:
        command = """qemu-system-x86_64 -accel tcg -M q35,kernel-irqchip=split -cpu max -smp 3 -m 3G
            -device intel-iommu,intremap=on -nodefaults -display none -no-reboot -kernel kernel -initrd initrd
            -drive file=disk,format=raw,if=none,id=disk,cache=unsafe -device virtio-blk-pci,drive=disk,addr=2
            -serial file:console -serial unix:shell,server=on,wait=off -qmp unix:monitor,server=on,wait=off
            -qtest unix:bus,server=on,wait=off -qtest-log none""".split()
        for nic, (slot, model) in NICS.items():
            tap = f"tap,ifname={nic},script=no,downscript=no" + (",queues=2" if model == MULTIQUEUE else "")
            backend = f"hubport,hubid={CABLES[nic]}" if nic in CABLES else tap
            device = f"{model},netdev=to-{nic},id={nic},addr={slot:x},mac={mac_of(nic)},romfile="
            command += ["-netdev", f"{backend},id=to-{nic}", "-device", device]
        # On a busy host the kernel would take its timer for broken.
        always = "root=/dev/vda rw console=ttyS0 quiet no_timer_check mitigations=off panic=-1"
        command += ["-append", f"{always} {kernel_line}"]
        with open(self.work / "console.qemu", "w") as log:
            self.qemu = subprocess.Popen(command, cwd=self.work, stdout=log, stderr=log)
        self.shell, self.monitor = self.connect("shell"), self.connect("monitor").makefile("rw")
        self.monitor.readline()
        self.command("qmp_capabilities")
        for nic in NICS.keys() - CABLES.keys():
            host(f"ip link set {nic} addrgenmode none master lab up")
        self.reply(300)
        self.run("ip address add 198.51.100.2/24 dev uplink; ip link set uplink up")

    def connect(self, name: str) -> socket.socket:
        link = socket.socket(socket.AF_UNIX)
        wait_for(f"qemu's {name}", lambda: link.connect_ex(str(self.work / name)) == 0)
        return link

    def reboot(self) -> None:
        line = self.run(r"sed -n 's/^\s*linux\s.* ro\b//p' /boot/grub/grub.cfg | head -n 1")
        self.shell.sendall(b"reboot\n")
        self.qemu.wait(120)
        self.boot(line.strip())

    def reply(self, seconds: float) -> tuple[int, str]:
        self.shell.settimeout(seconds)
        text = ""
        while not (end := re.search(r"@@(\d+)\r?\n", text)):
            part = self.shell.recv(65536)
            if not part:
                raise Failure(f"the guest has stopped: {host(f'tail {self.work}/console*')}")
            text += part.decode(errors="replace")
        return int(end[1]), text[: end.start()]

    def run(self, script: str) -> str:
        """Runs a script as root, which must succeed, and returns all that it printed."""
        coded = base64.b64encode(script.encode()).decode()
        self.shell.sendall(f'sh -ec "$(echo {coded} | base64 -d)" </dev/null 2>&1; echo @@$?\n'.encode())
        status, output = self.reply(240)
        if status != 0:
            raise Failure(f"{script}: {output}")
        return output

    def command(self, name: str, arguments: dict[str, object] | None = None) -> None:
        print(json.dumps({"execute": name, "arguments": arguments or {}}), file=self.monitor, flush=True)
        while "event" in (reply := json.loads(self.monitor.readline())):
            pass
        if "error" in reply:
            raise Failure(str(reply))

    def set_link(self, nic: str, is_up: bool) -> None:
        self.command("set_link", {"name": nic, "up": is_up})

    def poke(self, address: int, value: int) -> None:
        """Writes a word to a physical address, behind the guest's back."""
        with self.connect("bus") as bus:
            bus.sendall(f"writel {address:#x} {value:#x}\n".encode())
            bus.recv(64)
