//! A scripted client with protected voice.

use super::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use talkplane_codec::signal::tone;
use talkplane_codec::{Decoder, Encoder, Format};

pub const GCM: &str = "AEAD_AES_128_GCM";
pub const CM: &str = "AES_CM_128_HMAC_SHA1_80";

/// A client whose voice is SRTP as far as the server.
pub struct Secured {
    pub peer: Peer,
    sending: Libsrtp,
    receiving: Libsrtp,
    sequence: u16,
    frames: u32,
}

impl Secured {
    /// `meet` makes the call or answers it, and returns the server's message.
    pub fn new(mut peer: Peer, suite: &str, meet: impl FnOnce(&mut Peer) -> Text) -> Self {
        let (tag, length) = if suite == GCM { (1, 28) } else { (2, 30) };
        let key: Vec<_> = (0..length).map(|_| fastrand::u8(..)).collect();
        peer.profile = "RTP/SAVP";
        peer.attributes[0] = format!("a=crypto:{tag} {suite} inline:{}\r\n", STANDARD.encode(&key));
        let message = meet(&mut peer);
        let theirs = STANDARD
            .decode(message.after(&format!("a=crypto:{tag} {suite} inline:"), &['\r']).unwrap())
            .unwrap();
        Self {
            peer,
            sending: Libsrtp::new(suite, &key, None),
            receiving: Libsrtp::new(suite, &theirs, None),
            sequence: 65_000,
            frames: 0,
        }
    }

    pub fn chatting(peer: Peer, suite: &str) -> Self {
        Self::new(peer, suite, |peer| peer.call("chat"))
    }

    pub fn say(&mut self, step: u16, payload: &[u8]) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(step);
        let header = [0x80, self.peer.payload_type];
        self.frames += 1;
        let timestamp = self.frames * 320;
        let packet = self.sending.protect(
            &[
                &header[..],
                &self.sequence.to_be_bytes(),
                &timestamp.to_be_bytes(),
                &[7; 4],
                payload,
            ]
            .concat(),
        );
        self.peer.audio.send_to(&packet, self.peer.server_audio.unwrap()).unwrap();
        packet
    }

    /// Returns the packet's sequence number.
    #[track_caller]
    pub fn hears(&mut self, words: &str) -> u16 {
        let packet = self.receiving.unprotect(&Packet::next(&self.peer.audio).bytes);
        assert_eq!(String::from_utf8_lossy(&packet[12..]), words);
        u16::from_be_bytes([packet[2], packet[3]])
    }

    /// Each takes the floor, and all say their tones at once.
    pub fn hum<const N: usize>(talkers: [&mut Self; N]) {
        let mut talkers = talkers.map(|talker| {
            talker.peer.press();
            talker.peer.until("Granted");
            (talker, Encoder::new(Format::AmrWb))
        });
        in_real_time(60, || {
            for (talker, encoder) in &mut talkers {
                let samples = tone(pitch(talker.peer.name), 1);
                talker.say(1, encoder.encode(samples.first_chunk().unwrap()));
            }
        });
    }

    /// Whose tones are in what has come so far.
    pub fn voices_heard(&mut self) -> Vec<&'static str> {
        voices_in(&self.samples_heard())
    }

    /// The sound of what has come so far.
    pub fn samples_heard(&mut self) -> Vec<i16> {
        let (mut decoder, mut samples) = (Decoder::new(Format::AmrWb), Vec::new());
        for packet in self.peer.heard() {
            decoder.decode(&self.receiving.unprotect(&packet.bytes)[12..], &mut samples).unwrap();
        }
        samples
    }
}
