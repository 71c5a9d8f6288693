//! What each fuzz target does with its input. None may panic, and each checks what it can beyond that.

mod engine;
#[path = "../../dataplane/tests/engine/rig.rs"]
#[expect(dead_code, reason = "the engine's tests share this rig, and use more of it")]
mod rig;
mod services;

pub use engine::{floor, frames, rtp};
pub use services::{kms, mikey, protection, xcap};

use std::fmt::Debug;
use talkplane_codec::{Decoder, Format};
use talkplane_controlplane::fuzzing;
use talkplane_sip::digest::Credentials;
use talkplane_sip::mcptt::*;
use talkplane_sip::sdp::Description;
use talkplane_sip::{Endpoint, Flow, Message, Protocol, Uri, header, overload};
use talkplane_srtp::{Kind, Master, OVERHEAD, Receiver, Sender, Suite};
use talkplane_wire::amr::{self, Packing};

/// Fuzzes the decoders. The first byte chooses the format.
///
/// The rest is one payload, and then a stream of stored AMR-WB frames. Each of those is played up to
/// 16 times, since it takes a run of frames to drive the gains and the filters to their limits.
pub fn codec(input: &[u8]) {
    let Some((&first, payload)) = input.split_first() else { return };
    let format = Format::SUPPORTED[usize::from(first) % Format::SUPPORTED.len()];
    let mut decoder = Decoder::new(format);
    let _ = decoder.decode(payload, &mut Vec::new());
    decoder.conceal();
    if let Some((band, packing)) = format.amr()
        && let Ok(frames) = band.parse(payload, packing)
    {
        assert!(band.is_payload(payload, packing));
        for packing in [Packing::BandwidthEfficient, Packing::OctetAligned] {
            let repacked = rig::emitted(|out| amr::emit(&frames, packing, out));
            assert_eq!(band.parse(&repacked, packing).unwrap(), frames);
        }
    }
    let (mut decoder, mut samples) = (Decoder::new(Format::AmrWbAligned), Vec::new());
    for stored in payload.chunks(1 + amr::MAX_FRAME_OCTETS).take(32) {
        let Ok(frame) = amr::Frame::from_storage(stored) else { continue };
        let payload = rig::emitted(|out| amr::emit(&[frame], Packing::OctetAligned, out));
        for _ in 0..=stored[stored.len() - 1] % 16 {
            samples.clear();
            decoder.decode(&payload, &mut samples).unwrap();
            assert_eq!(samples.len(), talkplane_codec::FRAME);
        }
    }
}

/// Fuzzes SRTP. The first byte chooses the suite and the kind.
pub fn srtp(input: &[u8]) {
    let Some((&first, packet)) = input.split_first() else { return };
    let (suite, kind) =
        (Suite::ALL[usize::from(first & 1)], if first & 2 == 0 { Kind::Rtp } else { Kind::Rtcp });
    let master =
        Master::new(suite, &[7; 30][..suite.master_length()], (first & 4 != 0).then_some([0; 4]))
            .unwrap();
    let (receiver, mut buffer) = (Receiver::new(&master, kind), [packet, &[0; OVERHEAD]].concat());
    assert!(receiver.unprotect(&mut packet.to_vec()).is_err());
    if let Some(protected) = Sender::new(&master, kind).protect(&mut buffer, packet.len(), 1) {
        assert_eq!(receiver.unprotect(&mut protected.to_vec()).unwrap()[4..], packet[4..]);
    }
}

/// Fuzzes a whole SIP message, with its headers and its multipart body.
pub fn multipart(input: &[u8]) {
    let (message, _) = Message::parse(input);
    let _ = (
        message.part("application/sdp"),
        message.referral(),
        message.warning(),
        Credentials::of(&message, "b"),
    );
    let _ = (
        overload::claims_emergency(input),
        overload::refusal(input),
        Uri::parse(message.uri()).map(|uri| uri.identity()),
    );
    for value in ["From", "To", "Contact"].into_iter().flat_map(|name| message.list(name)) {
        let _ = (Uri::parse(header::address(value)), header::parameter(value, "tag"));
    }
    let address = ([192, 0, 2, 1], 5060).into();
    Endpoint::<()>::new(1, std::time::Instant::now())
        .receive(Flow::new(Protocol::Udp, address, address), input);
}

pub fn sdp(input: &[u8]) {
    let Ok(offer) = Description::parse(input) else { return };
    if let Some(audio) = offer.audio.clone() {
        offer.answer(audio, offer.floor).to_text([192, 0, 2, 1].into(), 1, 1, None);
    }
}

/// Fuzzes the XML bodies. What is read and written again must still be readable, whatever text it
/// holds.
pub fn xml(input: &[u8]) {
    fn rewrite<B: Body + Debug>(input: &[u8]) {
        if let Ok(body) = B::parse(input) {
            B::parse(body.to_xml().as_bytes()).unwrap_or_else(|cause| panic!("{cause}: {body:?}"));
        }
    }
    let bodies = [
        rewrite::<Info>,
        rewrite::<ResourceList>,
        rewrite::<Regroup>,
        rewrite::<Conference>,
        rewrite::<Location>,
        rewrite::<ClientSettings>,
        rewrite::<Presence>,
        rewrite::<BearerUsage>,
    ];
    bodies.into_iter().for_each(|rewrite| rewrite(input));
}

pub fn criteria(input: &[u8]) {
    fuzzing::criteria(&String::from_utf8_lossy(input));
}

pub fn csv(input: &[u8]) {
    fuzzing::csv(input);
}

/// Fuzzes the whole SIP service, as its registered clients.
pub fn service(input: &[u8]) {
    fuzzing::service(input);
}

/// Every seed passes its target. A finding joins the seeds, and so becomes a test.
#[test]
fn every_seed_passes() {
    let targets = [
        frames, rtp, floor, codec, srtp, multipart, sdp, xml, criteria, csv, service, mikey, kms,
        protection, xcap,
    ];
    for (name, target) in
        "frames rtp floor codec srtp multipart sdp xml criteria csv service mikey kms protection xcap".split(' ').zip(targets)
    {
        let seeds =
            std::fs::read_dir(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(
            seeds.map(|seed| target(&std::fs::read(seed.unwrap().path()).unwrap())).count() > 0
        );
    }
    let plays = [
        include_bytes!("../seeds/service/group-call").as_slice(),
        include_bytes!("../seeds/service/presence"),
        include_bytes!("../seeds/service/private-call"),
        include_bytes!("../seeds/service/temporary-groups"),
    ];
    assert_eq!(
        plays.map(fuzzing::service),
        [4, 4, 4, 4],
        "a seed no longer gets its requests through"
    );
    assert!(fuzzing::criteria(include_str!("../seeds/criteria/all")));
    assert!(
        fuzzing::csv(include_bytes!("../seeds/csv/users"))
            && fuzzing::csv(include_bytes!("../seeds/csv/groups"))
    );
}
