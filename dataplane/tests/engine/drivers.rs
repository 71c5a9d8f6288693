//! The real drivers under the counting allocator, and DPDK's pool under refusal.

use crate::rig::*;
use std::net::UdpSocket;
use talkplane_dataplane::port::{Port, socket};
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Count, Parts, Settings, Time};

fn apply<P: Port>(parts: &mut Parts<P>, change: Change) {
    parts
        .controller
        .apply(&Command { generation: parts.controller.generation() + 1, call: CallId(0), change })
        .unwrap();
}

fn turn<P: Port>(parts: &mut Parts<P>, now: Time) {
    let heap = allocation_counter::measure(|| {
        parts.engines.iter_mut().for_each(|engine| _ = engine.turn(now))
    });
    assert_eq!((heap.count_total, heap.count_current), (0, 0), "a worker allocated or freed");
}

/// A worker on two free ports of loopback, and the first of those.
fn on_sockets() -> (Parts<socket::SocketPort>, u16) {
    let settings = |port| {
        Settings::new(
            vec!["127.0.0.1/8".parse().unwrap()],
            PortPlan::new(port..=port + 1, 1).unwrap(),
            Vec::new(),
        )
    };
    let (port, ports) = (20_000..30_000)
        .step_by(2)
        .find_map(|port| Some((port, socket::open(&settings(port)).ok()?)))
        .unwrap();
    (Parts::new(&settings(port), ports), port)
}

#[test]
fn one_flooded_socket_is_read_in_whole_bursts_and_what_the_kernel_drops_is_counted() {
    let ((mut parts, port), client) = (on_sockets(), UdpSocket::bind("127.0.0.2:0").unwrap());
    (0..20_000).for_each(|_| _ = client.send_to(&[0; 1000], ("127.0.0.1", port)).unwrap());
    turn(&mut parts, Time(0));
    assert_eq!(parts.engines[0].counters().count(Count::Received), 64);
    (0..1000).for_each(|millis| turn(&mut parts, Time(0) + Millis(millis)));
    let counters = parts.engines[0].counters();
    let dropped = counters.dropped(talkplane_dataplane::Reason::SocketFull);
    assert!(dropped > 0 && counters.count(Count::Received) + dropped == 20_000, "{dropped}");
}

#[test]
fn a_worker_on_sockets_allocates_nothing() {
    let (mut parts, port) = on_sockets();
    let clients = ["127.0.0.2:0", "127.0.0.3:0"].map(|address| UdpSocket::bind(address).unwrap());
    apply(&mut parts, Change::Open(CallSpec::new(0, CALL_SSRC)));
    for (client, socket) in (1..).zip(&clients) {
        let (mut leg, audio) = (leg(client), socket.local_addr().unwrap());
        (leg.local_port, leg.implicit_request) = (port, client == 2);
        leg.remote = Remote { audio, floor: None, signalling: audio.ip() };
        apply(&mut parts, Change::Join(leg));
    }
    clients[1].send_to(&rtp_packet(97, 1, 0, b"voice"), ("127.0.0.1", port)).unwrap();
    while parts.engines[0].counters().count(Count::Received) == 0 {
        turn(&mut parts, Time(0));
    }
    clients[0].set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    assert_eq!(clients[0].recv(&mut [0; 64]).unwrap(), 12 + 5);
}

#[cfg(feature = "dpdk")]
mod dpdk {
    use super::*;
    use std::time::Duration;
    use talkplane_dataplane::Reason;
    use talkplane_dataplane::port::dpdk::{self, DpdkPort};
    use talkplane_dataplane::port::{Burst, Capabilities, Frame, memory};
    use talkplane_wire::arp;

    type Mbuf = <DpdkPort as Port>::Frame;

    /// A port that fills up in mid-burst, since `net_ring` keeps what it is sent until that is read
    /// back.
    struct Congested {
        inner: DpdkPort,
        arriving: Burst<Mbuf>,
        partial_bursts: usize,
    }

    impl Port for Congested {
        type Frame = Mbuf;

        fn capabilities(&self) -> Capabilities {
            Capabilities { mac: memory::MAC, ..Capabilities::default() }
        }

        fn receive(&mut self, burst: &mut Burst<Mbuf>) {
            burst.extend(self.arriving.drain(..));
        }

        fn receive_handed_over(&mut self, burst: &mut Burst<Mbuf>) {
            self.inner.receive_handed_over(burst);
        }

        fn hand_over(&mut self, worker: usize, frame: Mbuf) -> bool {
            self.inner.hand_over(worker, frame)
        }

        fn allocate(&mut self, burst: &mut Burst<Mbuf>, count: usize) {
            self.inner.allocate(burst, count);
        }

        fn transmit(&mut self, burst: &mut Burst<Mbuf>) -> usize {
            let (offered, failed) = (burst.len(), self.inner.transmit(burst));
            self.partial_bursts += usize::from((1..offered).contains(&burst.len()));
            failed
        }
    }

    fn inject(parts: &mut Parts<Congested>, bytes: &[u8]) {
        let Congested { inner, arriving, .. } = parts.engines[0].port();
        inner.allocate(arriving, 1);
        Frame::fill(arriving.last_mut().unwrap(), bytes.len()).unwrap()[..bytes.len()]
            .copy_from_slice(bytes);
    }

    #[test]
    fn the_pool_is_full_again_after_every_rejection_and_a_port_that_takes_part_of_a_burst() {
        let settings = Settings::new(
            vec!["10.0.0.1/16".parse().unwrap()],
            PortPlan::new(20_000..=20_099, 2).unwrap(),
            Vec::new(),
        );
        let eal = [
            "--no-huge",
            "-m",
            "128",
            "--no-pci",
            "--no-shconf",
            "--no-telemetry",
            "--vdev=net_ring0",
        ]
        .map(String::from);
        let (device, ports) = dpdk::open(&settings, &eal).unwrap();
        let ports = ports.into_iter().map(|inner| Congested {
            inner,
            arriving: Burst::new(),
            partial_bursts: 0,
        });
        let mut parts = Parts::new(&settings, ports.collect());
        apply(&mut parts, Change::Open(CallSpec::new(1, CALL_SSRC)));
        // The last is never resolved, so its floor messages are held until they expire.
        for client in (1..=100).rev() {
            apply(&mut parts, Change::Join(leg(client)));
            turn(&mut parts, Time(0));
            if client < 100 {
                inject(
                    &mut parts,
                    &arp_frame(arp::Operation::Reply, mac(client), [10, 0, 1, client], None),
                );
            }
        }
        let request = udp_frame(
            (host(1), FLOOR).into(),
            PORT + 1,
            &message(talkplane_wire::app::floor::Kind::Request, &[]),
        );
        let voice = udp_frame((host(1), AUDIO).into(), PORT, &rtp_packet(97, 1, 0, b"voice"));
        let rejects = crate::network::rejects();
        for frame in
            [&request].into_iter().chain([&voice; 20]).chain(rejects.iter().map(|(_, frame)| frame))
        {
            inject(&mut parts, frame);
            turn(&mut parts, Time(0));
        }
        // While the second worker is not running, the ring to it overflows.
        for _ in 0..1100 {
            inject(&mut parts, &voice);
            parts.engines[0].turn(Time(0));
        }
        (0..4000).for_each(|millis| turn(&mut parts, Time(0) + Millis(millis)));

        let others = [Reason::PortRefused, Reason::HandOverFull, Reason::Unresolved];
        for reason in rejects.iter().map(|(reason, _)| *reason).chain(others) {
            assert!(
                parts.engines.iter().any(|engine| engine.counters().dropped(reason) > 0),
                "{reason:?}"
            );
        }
        assert!(parts.engines[1].port().partial_bursts > 0);
        assert!(
            device.status().free_buffers < device.status().buffers,
            "the ring still holds what it took"
        );
        (4000..9000).for_each(|millis| turn(&mut parts, Time(0) + Millis(millis)));
        apply(&mut parts, Change::Close);
        (9000..9100).for_each(|millis| turn(&mut parts, Time(0) + Millis(millis)));
        for engine in &mut parts.engines {
            engine.rest(Duration::ZERO);
            (0..64).for_each(|_| engine.port().inner.receive(&mut Burst::new()));
        }
        assert_eq!(device.status().free_buffers, device.status().buffers);
    }
}
