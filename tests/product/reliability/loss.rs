//! The server and real clients on a network that loses, repeats and reorders their datagrams.

use crate::lab::*;
use socket2::{Domain, Protocol, Socket, Type};
use std::io::Read;
use std::net::SocketAddr;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use talkplane_client::wav;
use talkplane_codec::signal::tone;

/// Drops every tenth datagram, and repeats every seventh after three later ones. The thread
/// gives the number of repeats once the network has been silent for a while.
fn impair() -> JoinHandle<usize> {
    shell(
        "nft 'add table ip lossy; add chain ip lossy input { type filter hook input priority 0; }
        add rule ip lossy input ip protocol udp numgen inc mod 10 0 counter drop'",
    );
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP)).unwrap();
    socket.set_header_included_v4(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    thread::spawn(move || {
        let (mut buffer, mut held, mut count) = ([0; 1 << 16], Vec::new(), 0);
        while let Ok(length) = (&socket).read(&mut buffer) {
            if count % 7 == 0 {
                held = buffer[..length].to_vec();
                // Loopback leaves the UDP checksum unfinished, and 0 means none.
                held[26..28].fill(0);
            } else if count % 7 == 3 {
                let host: [u8; 4] = held[16..20].try_into().unwrap();
                socket.send_to(&held, &SocketAddr::from((host, 0)).into()).unwrap();
            }
            socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
            count += 1;
        }
        count / 7
    })
}

#[test]
fn everyone_is_heard_in_turn_and_nothing_is_left_on_a_lossy_network() {
    let lab = Lab::start(Setup::SOCKETS, Site { timers: "t1 = '2s'", ..Site::default() });
    let repeater = impair();
    let names = ["alice", "bob", "carol"];
    let mut clients = names.map(|name| {
        wav::write(&lab.path(&format!("{name}.wav")), &tone(pitch(name), 50)).unwrap();
        (name, Console::new(&lab, name))
    });
    let mut at_once = |command: &str| {
        thread::scope(|scope| {
            for (name, client) in &mut clients {
                scope.spawn(|| _ = client.does(&command.replace("NAME", name)));
            }
        });
    };
    let legs = || lab.call("chat").unwrap()["legs"].as_array().unwrap().clone();

    at_once("call @chat");
    assert_eq!(legs().len(), 3);
    at_once("speak NAME.wav");
    eventually("the floor to come free", || {
        legs().iter().all(|leg| leg["talking"] == false).then_some(())
    });
    at_once("save NAME-heard.wav");
    at_once("hang-up");
    eventually("every leg to go", || (lab.metric("talkplane_legs ") == 0).then_some(()));

    for (name, client) in clients {
        let heard = wav::read(&lab.path(&format!("{name}-heard.wav"))).unwrap();
        let output = client.process.output();
        assert!(!output.contains("error"), "{output}");
        let voices = names.map(|talker| loud_frames(&heard, talker) >= 10);
        assert_eq!(voices, names.map(|talker| talker != name), "{output}");
    }
    assert!(!shell("nft list table ip lossy").contains("packets 0 "), "nothing was lost");
    assert!(repeater.join().unwrap() > 20, "too little was repeated");
}
