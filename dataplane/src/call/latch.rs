//! Which port of a leg's host its media comes from and goes to, which a NAT may make any (RFC 7362).

use crate::table::Ssrc;
use crate::time::Time;

/// The unit in which a port's silence is measured.
const TICK_NANOS: u64 = 250_000_000;
/// For how many ticks a port must have been silent before another can take its place.
const SILENCE: u16 = 4;
/// How many packets from the port that an offer has given up are taken for stragglers. A NAT may reuse that port.
const STRAGGLERS: u8 = 50;

/// What a datagram shows of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Evidence {
    /// An empty datagram or STUN, which may have come from the client's RTCP port.
    KeepAlive,
    /// RTP or a floor message, with its SSRC.
    Packet(Ssrc),
}

/// What becomes of a datagram from another port than the latched one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It moves a latch that was not yet firm.
    Latches,
    /// It moves a firm latch, since the client's NAT has given it new ports.
    Rebinds,
    /// It is handled, and moves nothing.
    Passes,
    Dropped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// We have only the SDP's word, or a keep-alive's.
    Open,
    /// Like `Open`, after an offer that has given a port up. This many more packets from there move nothing.
    Retiring { port: u16, stragglers: u8 },
    /// The floor's port has sent keep-alives with no rival. It may still be RTCP's, so a floor message moves it,
    /// unless the client's reports have shown another SSRC.
    Settled,
    /// RTP or a floor message has confirmed the port, or for voice, keep-alives with no rival.
    Firm,
}

/// What is known of one of a client's two ports.
#[derive(Clone, Copy, Debug)]
pub(super) struct Latch {
    /// The SSRC of the last packet from the port, or 0.
    ssrc: Ssrc,
    /// The port that the SDP gave.
    stated: u16,
    /// The tick in which the port was last heard from.
    heard: u16,
    state: State,
}

/// The time, in the unit of silences.
pub(super) fn tick(now: Time) -> u16 {
    (now.0 / TICK_NANOS) as u16
}

impl Latch {
    /// The latch of a port that an SDP has just given.
    pub(super) fn new(stated: u16) -> Self {
        Self { ssrc: Ssrc(0), stated, heard: 0, state: State::Open }
    }

    /// The latch after an SDP that gives the leg new addresses. Until then, media came from the `latched` port.
    pub(super) fn moved(self, stated: u16, latched: u16) -> Self {
        let is_given_up = stated != self.stated && stated != latched;
        let state = if is_given_up {
            State::Retiring { port: latched, stragglers: STRAGGLERS }
        } else {
            State::Open
        };
        Self { stated, state, ..self }
    }

    /// Lets the next packet from any port of the leg's hosts latch it.
    pub(super) fn open(&mut self) {
        if matches!(self.state, State::Firm | State::Settled) {
            self.state = State::Open;
        }
    }

    /// Notes that the latched port has kept sending keep-alives, and no other has.
    pub(super) fn settle(&mut self, is_voice: bool) {
        if matches!(self.state, State::Open | State::Retiring { .. }) {
            self.state = if is_voice { State::Firm } else { State::Settled };
        }
    }

    /// Whether a port is the one that the SDP gave.
    pub(super) fn is_stated(&self, port: u16) -> bool {
        port == self.stated
    }

    /// Whether nothing has come from the latched port for a second.
    pub(super) fn is_silent(&self, now: Time) -> bool {
        self.silence(now) >= SILENCE
    }

    /// For how many ticks nothing has come from the latched port.
    pub(super) fn silence(&self, now: Time) -> u16 {
        tick(now).wrapping_sub(self.heard)
    }

    /// Whether a packet has another SSRC than the one that the latched port is known by.
    pub(super) fn is_contradicted_by(&self, evidence: Evidence) -> bool {
        self.ssrc != Ssrc(0) && !self.knows(evidence)
    }

    /// Whether a packet has the SSRC that the latched port last used, which nobody outside the call knows.
    pub(super) fn knows(&self, evidence: Evidence) -> bool {
        evidence == Evidence::Packet(self.ssrc) && self.ssrc != Ssrc(0)
    }

    /// Judges a datagram from another port. `is_known` says that either of the leg's latches [knows](Self::knows) it.
    #[cold]
    pub(super) fn judge(
        &mut self,
        port: u16,
        is_same_host: bool,
        evidence: Evidence,
        is_known: bool,
        now: Time,
    ) -> Verdict {
        let is_packet = evidence != Evidence::KeepAlive;
        match self.state {
            // A straggler from an earlier leg of the same host may have got here first.
            _ if is_same_host && port == self.stated => Verdict::Latches,
            _ if port == 0 => Verdict::Dropped,
            State::Retiring { port: retired, stragglers: left @ 1.. } if port == retired => {
                self.state = State::Retiring { port, stragglers: left - 1 };
                Verdict::Passes
            }
            State::Settled if !is_packet => Verdict::Passes,
            State::Settled if self.ssrc != Ssrc(0) && !is_known => Verdict::Dropped,
            State::Open | State::Retiring { .. } | State::Settled => Verdict::Latches,
            State::Firm if is_known && self.is_silent(now) => Verdict::Rebinds,
            State::Firm if is_packet => Verdict::Dropped,
            State::Firm => Verdict::Passes,
        }
    }

    /// Notes a datagram from the latched port. A keep-alive from the very port that the SDP gave leaves no doubt either.
    #[inline(always)]
    pub(super) fn confirm(&mut self, port: u16, evidence: Evidence, now: Time) {
        self.heard = tick(now);
        match evidence {
            Evidence::Packet(ssrc) => (self.ssrc, self.state) = (ssrc, State::Firm),
            Evidence::KeepAlive if port == self.stated => self.state = State::Firm,
            Evidence::KeepAlive => {}
        }
    }

    /// Takes the SSRC of the client's reports, unless a packet has shown one.
    pub(super) fn learn(&mut self, ssrc: Ssrc) {
        if self.ssrc == Ssrc(0) {
            self.ssrc = ssrc;
        }
    }

    /// Notes when the last packet came that a flow has forwarded.
    pub(super) fn set_heard(&mut self, at: Time) {
        self.heard = tick(at);
    }
}
