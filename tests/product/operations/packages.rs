//! The Debian package, and what `talkplane check` says of a host.

use super::ROOT;
use crate::lab::*;
use nix::sched::{CloneFlags, unshare};

/// From here on this thread sees its own copies of the system's folders, which vanish with it.
fn throwaway_system(folder: &str) {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    shell(&format!(
        "mount --make-rprivate /; cd {folder}; mkdir layers; mount -t tmpfs layers layers; mount -t tmpfs run /run
        for top in etc usr var lib; do
            [ -L /$top ] && continue
            mkdir layers/$top layers/$top-work
            mount -t overlay -o lowerdir=/$top,upperdir=$PWD/layers/$top,workdir=$PWD/layers/$top-work $top /$top
        done"
    ));
}

#[test]
fn the_package_installs_runs_its_site_and_the_demo_and_is_purged() {
    isolate();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    let package = shell(&format!("{ROOT}/scripts/package {path} {BINARY}"));
    throwaway_system(path);
    shell(&format!("dpkg --install {package}"));
    let unit = "/lib/systemd/system/talkplane.service";
    assert_eq!(shell(&format!("systemd-analyze verify --man=no {unit} 2>&1")), "");
    shell(&format!("systemd-analyze security --offline=yes --threshold=20 {unit}"));
    let tokens = shell(
        "grep -Eo '[0-9a-f]{48}' /etc/talkplane/site.toml | sort -u; stat -c '%a %G' /etc/talkplane/site.toml",
    );
    assert!(tokens.lines().count() == 3 && tokens.ends_with("640 talkplane\n"), "{tokens}");
    assert_holds(
        &shell(&format!("dpkg --contents {package}")),
        &["man1/talkplane-ctl-users-import.1.gz", "completions/talkplane", "docs/operations.md"],
    );

    // A site on DPDK is told what the unit lacks, and the drop-in grants that.
    if cfg!(feature = "dpdk") {
        let check = "talkplane check --config /etc/talkplane/site.toml 2>&1";
        let said = shell(&format!(
            "cp -p /etc/talkplane/site.toml {path}/kept
            sed -i 's|^address = .*|address = \"192.0.2.1/24\"\\ndriver = \"dpdk\"\\neal = [\"--vdev=net_af_xdp0,iface=lo\"]|' /etc/talkplane/site.toml
            /usr/bin/{check}"
        ));
        assert_holds(
            &said,
            &["the systemd unit does not grant CAP_NET_RAW, CAP_NET_ADMIN, CAP_BPF, AF_XDP"],
        );
        let remedy = said
            .lines()
            .find(|line| line.contains("dpdk.conf"))
            .unwrap()
            .split("&&")
            .next()
            .unwrap();
        let said = shell(&format!(
            "{remedy}; /usr/bin/{check}; cp -p {path}/kept /etc/talkplane/site.toml"
        ));
        assert!(!said.contains("does not grant"), "{said}");
    }

    // As systemd would start it.
    let start = format!(
        "install -d -o talkplane /var/lib/talkplane; exec setpriv --reuid talkplane --regid talkplane --clear-groups $(sed -n 's/^ExecStart=//p' {unit})"
    );
    let mut server =
        Process::spawn(std::process::Command::new("sh").args(["-ec", &start]).current_dir("/"));
    server.wait_for("ready");
    shell("/usr/bin/talkplane ctl users create sip:zoe@example.org password=secret");
    server.terminate();
    assert_eq!(server.finish(), Some(0));
    assert_holds(
        &shell(&format!("cd {path}; /usr/bin/talkplane demo --out .")),
        &["Every listener heard what it should"],
    );

    shell(
        "dpkg --remove talkplane; test -s /var/lib/talkplane/state.db; dpkg --purge talkplane; test ! -e /etc/talkplane",
    );
    shell(&format!("umount -l {path}/layers"));
}

#[cfg(feature = "dpdk")]
#[test]
fn check_gives_the_command_that_mends_each_fault_of_a_host() {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let site = "domain = 'x'\n[sip]\nlisten = ['udp:127.0.0.1:5060']\n[media]\ndriver = 'dpdk'\naddress = '198.51.100.1/24'\ncores = [1]\neal = ['-a', '3b:00.0']";
    std::fs::write(folder.path().join("site.toml"), site).unwrap();
    let check = |script: &str| {
        shell(&format!(
            "nic=/sys/bus/pci/devices/0000:3b:00.0 node=/sys/devices/system/node/node1 cpu=/sys/devices/system/cpu
            {script}
            cd {}; {BINARY} check --config site.toml 2>&1",
            folder.path().display()
        ))
    };
    let findings = check(
        "mount --make-rprivate /; for top in /sys /etc/tmpfiles.d /proc/sys/net/core /lib/firmware; do
            [ ! -d $top ] || mount -t tmpfs made-up $top
        done; echo 212992 > /proc/sys/net/core/rmem_max
        mkdir -p $nic $node/hugepages/hugepages-2048kB $cpu /sys/class/iommu
        echo 1 > $nic/numa_node; echo 2-3 > $node/cpulist; echo 0-3 > $cpu/online; ln -s ixgbe $nic/driver",
    );
    assert_holds(
        &findings,
        &[
            "intel_iommu=on",
            "modprobe vfio-pci",
            "driverctl --noprobe set-override 0000:3b:00.0 vfio-pci",
            "net.core.rmem_max = 4194304",
            "> /etc/tmpfiles.d/talkplane-node1.conf",
            "isolcpus=1 ",
            "core 1 is not on the NIC's NUMA node",
        ],
    );
    let pages = findings.lines().find(|line| line.ends_with("nr_hugepages")).unwrap();
    let mended = check(&format!(
        "{pages}; echo 4194304 > /proc/sys/net/core/rmem_max; mkdir /sys/class/iommu/dmar0; ln -sf vfio-pci $nic/driver; echo 1 > $cpu/isolated; echo 0-1 > $node/cpulist"
    ));
    assert_eq!(mended, "site.toml is valid: 0 users, 0 groups\n");

    let without_drivers =
        format!(
        "mkdir /sys/upper /sys/work; mount -t overlay -o lowerdir={0},upperdir=/sys/upper,workdir=/sys/work drivers {0}
        rm {0}/librte_net_ice.so* {0}/librte_net_mlx5.so*",
        talkplane_dataplane::port::dpdk::driver_folder()
    );
    let e810 =
        check(&format!("{without_drivers}; echo 0x8086 > $nic/vendor; echo 0x1592 > $nic/device"));
    assert_holds(
        &e810,
        &[
            "apt-get install librte-net-ice",
            "needs the firmware /lib/firmware/intel/ice/ddp/ice.pkg",
        ],
    );
    let connectx = check("ln -sf mlx5_core $nic/driver");
    assert_holds(&connectx, &["apt-get install librte-net-mlx5-", "modprobe -a ib_uverbs mlx5_ib"]);
    let disk = check("ln -sf nvme $nic/driver; echo 0x010802 > $nic/class");
    assert_holds(&disk, &["0000:3b:00.0 is not a network device"]);
    assert!(!(e810 + &connectx + &disk).contains("vfio"));

    let site =
        site.replace("'-a', '3b:00.0'", "'--no-pci', '--vdev=net_nope0', '--vdev=net_null0'");
    std::fs::write(folder.path().join("site.toml"), site).unwrap();
    assert_holds(&check(""), &["DPDK has no driver for net_nope0", "choose one with media.device"]);
}
