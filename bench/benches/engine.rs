//! Micro-benchmarks of parsing, floor control and fan-out: `cargo bench -p talkplane-bench`.

#![allow(missing_docs, clippy::unwrap_used)]

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use std::hint::black_box;
use std::net::SocketAddr;
use talkplane_dataplane::port::memory;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Parts, Settings, Time};
use talkplane_wire::app::floor::{Field, Kind};
use talkplane_wire::app::{self, Builder};
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{Writer, arp, rtp};

const LISTENERS: u8 = 32;
const SERVER: [u8; 4] = [192, 0, 2, 1];
const GATEWAY: (Mac, [u8; 4]) = (Mac([2; 6]), [192, 0, 2, 254]);

fn emitted(emit: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; 256];
    let mut out = Writer::new(&mut buffer);
    emit(&mut out);
    out.finish().unwrap().to_vec()
}

fn client(leg: u8, channel: u16) -> SocketAddr {
    ([198, 18, 0, leg], 4000 + channel).into()
}

fn frame(channel: u16, payload: &[u8]) -> Vec<u8> {
    let datagram = Datagram {
        source: client(0, channel),
        destination: (SERVER, 100 + channel).into(),
        payload,
    };
    emitted(|out| datagram.emit_frame(GATEWAY.0, memory::MAC, out))
}

fn floor_frame(kind: Kind) -> Vec<u8> {
    frame(1, &emitted(|out| _ = Builder::floor(out, kind, Ssrc(1)).with(Field::Priority(1))))
}

fn voice_frame() -> Vec<u8> {
    frame(
        0,
        &[
            emitted(|out| rtp::Header { payload_type: 97, ..Default::default() }.emit(out)),
            vec![7; 62],
        ]
        .concat(),
    )
}

fn parsing(criterion: &mut Criterion) {
    let (voice, request) = (voice_frame(), floor_frame(Kind::Request));
    let payload = |frame| Datagram::parse_frame(black_box(frame), true).unwrap().1.payload;
    criterion.bench_function("parse a voice frame", |run| {
        run.iter(|| rtp::Header::parse(payload(&voice)).unwrap())
    });
    criterion.bench_function("parse a Floor Request", |run| {
        run.iter(|| {
            app::messages(payload(&request)).flat_map(|message| message.floor_fields()).count()
        })
    });
}

fn engine(criterion: &mut Criterion) {
    let mut settings = Settings::new(
        vec!["192.0.2.1/24".parse().unwrap()],
        PortPlan::new(100..=101, 1).unwrap(),
        Vec::new(),
    );
    settings.gateways = vec![GATEWAY.1.into()];
    let (link, ports) = memory::link(1, 512);
    let Parts { mut controller, mut engines, .. } = Parts::new(&settings, ports);
    let legs = (0..=LISTENERS).map(|leg| {
        let remote = Remote {
            audio: client(leg, 0),
            floor: Some(FloorStream { address: client(leg, 1), ssrc: None }),
            signalling: client(leg, 0).ip(),
        };
        Change::Join(LegSpec::new(
            LegId(leg.into()),
            format!("sip:{leg}@example.org"),
            100,
            remote,
            Audio::new(Format::AmrWb, 97, Ssrc(1)),
        ))
    });
    for (generation, change) in
        (1..).zip([Change::Open(CallSpec::new(0, Ssrc(0)))].into_iter().chain(legs))
    {
        controller.apply(&Command { generation, call: CallId(0), change }).unwrap();
    }
    let mut exchange = |frame: &[u8]| {
        link.send(frame);
        while engines[0].turn(Time(0)) {}
        controller.events().for_each(drop);
        std::iter::from_fn(|| link.receive()).count()
    };
    exchange(&emitted(|out| {
        ethernet::Header {
            destination: memory::MAC,
            source: GATEWAY.0,
            vlan: None,
            ether_type: ethernet::ARP,
        }
        .emit(out);
        arp::Packet {
            operation: arp::Operation::Reply,
            sender: (GATEWAY.0, GATEWAY.1.into()),
            target: (memory::MAC, SERVER.into()),
        }
        .emit(out);
    }));

    let (request, release, voice, everyone) = (
        floor_frame(Kind::Request),
        floor_frame(Kind::Release),
        voice_frame(),
        usize::from(LISTENERS) + 1,
    );
    criterion.bench_function("grant and release in a call of 33", |run| {
        run.iter(|| assert_eq!(exchange(&request) + exchange(&release), 2 * everyone))
    });
    exchange(&request);
    let mut group = criterion.benchmark_group("fan-out");
    group.throughput(Throughput::Elements(LISTENERS.into()));
    group.bench_function("32 copies on the in-memory link", |run| {
        run.iter(|| assert_eq!(exchange(&voice), everyone - 1))
    });
}

criterion_group!(benches, parsing, engine);
criterion_main!(benches);
