//! DPDK's devices: bonds, several NICs, address filters, and ports that fail as real drivers do.

use crate::lab::*;
use crate::networks::{gets_through, ipv6};
use std::process::Command;
use tempfile::TempDir;

const TAP: Setup = Setup { vdev: Some("net_tap0,iface=tp1"), workers: 1 };

/// Has this thread's servers start through a script, which first runs `prelude`.
fn start_through(prelude: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("talkplane");
    std::fs::write(
        folder.path().join("text"),
        format!("#!/bin/sh -e\n{prelude}\nexec {BINARY} \"$@\"\n"),
    )
    .unwrap();
    // A file that this process has had open for writing may be too busy to run.
    run(Command::new("install").arg(folder.path().join("text")).arg(&script));
    PROGRAM.set(script);
    folder
}

/// Has this thread's servers run with `faulty_nic.c`, which lists the faults.
fn with_faulty_nic() -> [TempDir; 2] {
    let folder = tempfile::tempdir().unwrap();
    let (library, root) = (folder.path().join("faulty_nic.so"), env!("CARGO_MANIFEST_DIR"));
    let library = library.display();
    shell(&format!(
        "cc -D_GNU_SOURCE -shared -fPIC -o {library} {root}/tests/product/lab/faulty_nic.c $(pkg-config --cflags --libs libdpdk)"
    ));
    [start_through(&format!("export LD_PRELOAD={library}")), folder]
}

/// Has this thread's servers find two interfaces, `nic0` and `nic1`, on a switch whose uplink is `tp0`.
fn with_switch() -> TempDir {
    start_through(
        "ip link add switch type bridge mcast_snooping 0; ip link set switch addrgenmode none arp off up; ip link set tp0 master switch
        for port in 0 1; do
            ip link add nic$port type veth peer name port$port
            ip link set nic$port arp off addrgenmode none up; ip link set port$port addrgenmode none master switch up
        done",
    )
}

fn set_fault(lab: &Lab, name: &str, is_there: bool) {
    let path = lab.path(name);
    if is_there { std::fs::write(path, "") } else { std::fs::remove_file(path) }.unwrap();
}

fn wait_for_link(lab: &Lab, is_up: bool) {
    eventually("the link to change", || (lab.metric("link_up") == u64::from(is_up)).then_some(()));
}

#[test]
fn a_call_outlasts_a_reset_and_a_recovery_and_a_removal_ends_the_server() {
    let _faults = with_faulty_nic();
    let (mut lab, [mut alice, bob]) = Lab::chat(Setup { workers: 2, ..TAP }, Site::default());
    alice.takes_floor(&[&bob]);
    set_fault(&lab, "host-down", true);
    set_fault(&lab, "reset", true);
    wait_for_link(&lab, false);
    set_fault(&lab, "host-down", false);
    lab.wait_for_metric("device_resets", 1);
    gets_through(&mut alice, &bob, "after the reset");

    for is_recovering in [true, false] {
        set_fault(&lab, "recover", is_recovering);
        wait_for_link(&lab, !is_recovering);
    }
    gets_through(&mut alice, &bob, "after the recovery");

    set_fault(&lab, "remove", true);
    assert_eq!(lab.server.finish(), Some(1));
    assert_holds(&lab.server.output(), &["net_tap0 was removed", "so the server ends"]);
}

#[test]
fn a_frame_that_the_driver_rejects_is_mended_or_dropped_alone() {
    let _faults = with_faulty_nic();
    let (lab, [mut alice, bob]) =
        Lab::chat(TAP, Site { media: "checksum_offload = true", ..Site::default() });
    let carol = Peer::at("carol", ipv6(12), false).joined();
    alice.takes_floor(&[&bob, &carol]);
    ["before", "poison", "after"].into_iter().for_each(|words| alice.say(words));
    for listener in [bob, carol] {
        listener.hears("before");
        listener.hears("after");
    }
    lab.wait_for_metric("port_refused", 2);
    assert_eq!(lab.metric("port_refused"), 2);
}

#[test]
fn a_bond_fails_over_and_starts_without_a_member_that_is_missing() {
    let _switch = with_switch();
    // The lab puts quotes around the whole.
    let devices = "net_af_packet0,iface=nic0', '--vdev=net_af_packet1,iface=nic1', \
        '--vdev=net_bonding0,mode=1,member=net_af_packet0,slave=net_af_packet1,member=0000:ff:1f.7";
    let (mut lab, [mut alice, bob]) =
        Lab::chat(Setup { vdev: Some(devices), workers: 2 }, Site::default());
    let members_down = |lab: &Lab, count| {
        eventually("the bond", || (lab.metric("bond_members_down") == count).then_some(()))
    };
    lab.server.wait_for("the bond starts without 0000:ff:1f.7");
    alice.takes_floor(&[&bob]);
    for port in ["port0", "port1"] {
        members_down(&lab, 1);
        shell(&format!("ip link set {port} down"));
        members_down(&lab, 2);
        gets_through(&mut alice, &bob, port);
        shell(&format!("ip link set {port} up"));
    }
    shell("ip link set port0 down; ip link set port1 down");
    wait_for_link(&lab, false);
}

#[test]
fn each_of_two_nics_has_its_own_address_and_workers_and_a_call_spans_both() {
    let _switch = with_switch();
    let devices = "net_af_packet0,iface=nic0', '--vdev=net_af_packet1,iface=nic1";
    let media = format!(
        "device = 'net_af_packet0'\nspread = 2\n[[media.nic]]\ndevice = 'net_af_packet1'
        address = ['198.51.100.3/24', '2001:db8::3/64']\ncores = [{}]",
        talkplane_dataplane::usable_cores()[1]
    );
    let (lab, [mut alice, bob, carol]) = Lab::chat(
        Setup { vdev: Some(devices), workers: 1 },
        Site { media: &media, ..Site::default() },
    );
    let hosts = [&alice, &carol].map(|peer| peer.server_audio.unwrap().ip().to_string());
    assert_eq!(hosts, ["198.51.100.1", "198.51.100.3"]);
    alice.takes_floor(&[&bob, &carol]);
    alice.say("on both");
    [bob, carol].into_iter().for_each(|listener| _ = listener.hears("on both"));
    shell("ip link set port1 down");
    wait_for_link(&lab, false);
}

#[test]
fn neighbour_solicitations_pass_a_macvlan_s_filter() {
    let _macvlan = start_through(
        "ip link add link tp0 name filtered type macvlan; ip link set filtered arp off addrgenmode none up",
    );
    let _lab = Lab::start(
        Setup { vdev: Some("net_af_packet0,iface=filtered"), workers: 1 },
        Site::default(),
    );
    shell("ip neighbour flush dev tp1; ping -c 1 -w 30 2001:db8::1");
}

#[test]
fn queues_that_af_xdp_cannot_read_are_named() {
    let _queues = start_through(
        "ip link add wide numrxqueues 2 numtxqueues 2 type veth peer name far; ethtool -L wide rx 2",
    );
    isolate();
    let folder = tempfile::tempdir().unwrap();
    let site = Site::default().text(Setup { vdev: Some("net_af_xdp0,iface=wide"), workers: 1 });
    std::fs::write(folder.path().join("site.toml"), site).unwrap();
    let mut check =
        Process::spawn(talkplane().args(["check", "--config", "site.toml"]).current_dir(&folder));
    assert_eq!(check.finish(), Some(0));
    assert_holds(&check.output(), &["AF_XDP reads 1 of wide's 2 queues", "ethtool -L wide rx 1"]);
}
