//! The messages that the floor sends (TS 24.380 8.2).

use super::{Floor, Notice, Output, Participant, Remark, Scope, Seat, Talker, Traits};
use crate::table::{FloorMode, Ssrc, Tier};
use crate::time::Time;
use arrayvec::ArrayVec;
use talkplane_wire::Writer;
use talkplane_wire::app::Builder;
use talkplane_wire::app::floor::{
    DenyCause, Field, Indicator, Kind, Location, QueuePurpose, QueueResult, RevokeCause, UriList,
};

/// Room for a Floor Taken whose Track Info and four fields of names all have their greatest length.
const LONGEST: usize = 1360;
const CONTROLLING_FUNCTION: u16 = 2;
/// The URI that stands in the List of Granted Users for a talker who asked for privacy (RFC 3323).
const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

pub(super) fn render(kind: Kind, fields: impl FnOnce(&mut Builder), deliver: impl FnOnce(&[u8])) {
    let mut buffer = [0; LONGEST];
    let mut writer = Writer::new(&mut buffer);
    fields(&mut Builder::floor(&mut writer, kind, Ssrc(0)));
    if let Some(message) = writer.finish() {
        deliver(message);
    }
}

impl Floor {
    /// Sends Floor Granted to a talker, then Floor Taken to the others, under the current serial
    /// number.
    pub(super) fn announce_talker(&mut self, at: usize, now: Time, out: &mut impl Output) {
        let talker = self.talkers[at];
        self.send_verdict(at, now, out);
        let scope = if talker.overriding {
            Scope::Change(Some(talker.request.seat))
        } else {
            self.state_serial = self.serial;
            Scope::State(self.serial)
        };
        self.announce_to_all(scope, out, |is_trunk, deliver| {
            self.taken(&talker, is_trunk, deliver)
        });
    }

    /// Sends Floor Idle to everyone.
    pub(super) fn announce_state(&mut self, out: &mut impl Output) {
        self.next_serial(out);
        self.state_serial = self.serial;
        self.announce_to_all(Scope::State(self.serial), out, |_, deliver| {
            self.idle(false, deliver)
        });
    }

    pub(super) fn announce_override_ended(&mut self, out: &mut impl Output) {
        self.next_serial(out);
        self.announce_to_all(Scope::Change(None), out, |_, deliver| self.idle(true, deliver));
    }

    pub(super) fn announce_talker_ended(&self, ended: &Talker, out: &mut impl Output) {
        let user = self.public(ended).map_or(ANONYMOUS, Participant::user);
        self.announce_to_all(Scope::Change(Some(ended.request.seat)), out, |is_trunk, deliver| {
            let fields = |message: &mut Builder| {
                message
                    .with(Field::UserId(user))
                    .with(self.indicator(false))
                    .with(Field::AudioSsrc(self.heard_as(ended, is_trunk)));
            };
            render(Kind::ReleaseMultiTalker, fields, deliver);
        });
    }

    /// Tells everyone. Other systems come first, and get a form of their own, since they get no mix.
    fn announce_to_all(
        &self,
        scope: Scope,
        out: &mut impl Output,
        write: impl Fn(bool, &mut dyn FnMut(&[u8])),
    ) {
        for trunk in &self.trunks {
            write(true, &mut |message| self.send(trunk.seat, message, None, out));
        }
        write(false, &mut |message| out.announce(message, scope));
    }

    /// Sends Floor Idle or Floor Taken to someone who is not talking.
    pub(super) fn send_state(&mut self, to: Seat, out: &mut impl Output) {
        let ordinary = self.talkers.iter().rfind(|talker| !talker.overriding).copied();
        let overrider = self.talkers.iter().find(|talker| talker.overriding).copied();
        let is_trunk = self.has(to, Traits::TRUNK);
        // Another system must know every talker to pass its voice on.
        for talker in self
            .talkers
            .iter()
            .filter(|talker| is_trunk && ordinary.is_some_and(|last| talker.burst < last.burst))
        {
            self.taken(talker, true, |message| self.send(to, message, None, out));
        }
        self.next_serial(out);
        match ordinary {
            Some(talker) => self
                .taken(&talker, is_trunk, |message| self.send(to, message, Some(self.serial), out)),
            None => self.idle(false, |message| self.send(to, message, Some(self.serial), out)),
        }
        if let Some(talker) = overrider {
            self.next_serial(out);
            self.taken(&talker, is_trunk, |message| self.send(to, message, Some(self.serial), out));
        }
    }

    /// Sends a talker Floor Granted with the time that is left, or Floor Revoke if it is being
    /// revoked.
    pub(super) fn send_verdict(&self, at: usize, now: Time, out: &mut impl Output) {
        let (talker, timers) = (&self.talkers[at], &self.policy.timers);
        let seat = talker.request.seat;
        if let Some(revocation) = talker.revocation {
            render(Kind::Revoke, self.cause(revocation.cause as u16, false), |message| {
                self.send(seat, message, Some(self.serial), out)
            });
            return;
        }
        let whole = if talker.overriding { timers.t12 } else { timers.t2 };
        let left =
            if talker.limit == Time::NEVER { whole.nanos() } else { talker.limit.since(now) };
        let fields = |message: &mut Builder| {
            message
                .with(Field::Duration(left.div_ceil(1_000_000_000).try_into().unwrap_or(u16::MAX)))
                .with(Field::AudioSsrc(talker.ssrc))
                .with(Field::Priority(talker.request.rank.priority))
                .with(self.indicator(talker.overriding));
        };
        render(Kind::Granted, fields, |message| self.send(seat, message, Some(self.serial), out));
    }

    pub(super) fn send_revoke(
        &self,
        to: Seat,
        cause: RevokeCause,
        overriding: bool,
        out: &mut impl Output,
    ) {
        render(Kind::Revoke, self.cause(cause as u16, overriding), |message| {
            self.send(to, message, None, out)
        });
    }

    pub(super) fn send_deny(&self, to: Seat, cause: DenyCause, out: &mut impl Output) {
        out.notify(Notice::About(self.leg_of(to), Remark::Denied(cause as u16)));
        render(Kind::Deny, self.cause(cause as u16, false), |message| {
            self.send(to, message, None, out)
        });
    }

    pub(super) fn send_position(
        &self,
        to: Seat,
        position: u8,
        priority: u8,
        out: &mut impl Output,
    ) {
        let fields = |message: &mut Builder| {
            _ = message.with(Field::QueueInfo(position, priority)).with(self.indicator(false))
        };
        render(Kind::QueuePositionInfo, fields, |message| self.send(to, message, None, out));
    }

    pub(super) fn send_ack(&self, to: Seat, kind: Kind, out: &mut impl Output) {
        let fields = |message: &mut Builder| {
            _ = message
                .with(Field::Source(CONTROLLING_FUNCTION))
                .with(Field::MessageType(kind as u8))
        };
        render(Kind::Ack, fields, |message| self.send(to, message, None, out));
    }

    pub(super) fn send_queue_news(
        &self,
        to: Seat,
        purpose: QueuePurpose,
        result: Option<QueueResult>,
        out: &mut impl Output,
    ) {
        let fields = |message: &mut Builder| {
            message.with(Field::QueuePurpose(purpose as u16));
            if let Some(result) = result {
                message.with(Field::QueueResult(result as u16));
            }
        };
        render(Kind::QueuedRequests, fields, |message| self.send(to, message, None, out));
    }

    fn cause(&self, cause: u16, dual: bool) -> impl FnOnce(&mut Builder) {
        move |message| _ = message.with(Field::RejectCause(cause, "")).with(self.indicator(dual))
    }

    fn idle(&self, dual: bool, deliver: impl FnOnce(&[u8])) {
        let fields = |message: &mut Builder| {
            _ = message.with(Field::Sequence(self.serial as u16)).with(self.indicator(dual))
        };
        render(Kind::Idle, fields, deliver);
    }

    fn taken(&self, talker: &Talker, is_trunk: bool, deliver: impl FnOnce(&[u8])) {
        let fields = |message: &mut Builder| {
            let public = self.public(talker);
            if let Some(participant) = public {
                message.with(Field::GrantedParty(participant.user()));
            }
            message
                .with(Field::PermissionToRequest(!self.is_broadcast()))
                .with(Field::Sequence(self.serial as u16))
                .with(self.indicator(talker.overriding))
                .with(Field::AudioSsrc(self.heard_as(talker, is_trunk)));
            if let Some(alias) = public.and_then(Participant::alias) {
                message.with(Field::Alias(alias));
            }
            if self.location(talker).is_known() {
                message.with(Field::Location(self.location(talker)));
            }
            if matches!(self.policy.mode, FloorMode::MultiTalker(_)) {
                self.list_talkers(message, is_trunk);
            }
        };
        render(Kind::Taken, fields, deliver);
    }

    fn list_talkers(&self, message: &mut Builder, is_trunk: bool) {
        let public = self.talkers.iter().map(|talker| self.public(talker));
        message.with_uris(
            UriList::GrantedUsers,
            public.clone().map(|talker| talker.map_or(ANONYMOUS, Participant::user)),
        );
        let aliases = public.map(|talker| talker.and_then(Participant::alias));
        if aliases.clone().any(|alias| alias.is_some()) {
            message.with_uris(UriList::Aliases, aliases.map(Option::unwrap_or_default));
        }
        let locations = self.talkers.iter().map(|talker| self.location(talker));
        if locations.clone().any(|location| location.is_known()) {
            message.with_locations(locations);
        }
        // Last, because decoders disagree on its layout and some lose their place after it.
        let ssrcs: ArrayVec<_, { FloorMode::MAX_TALKERS }> = self
            .talkers
            .iter()
            .map(|talker| self.heard_as(talker, is_trunk).0.to_be_bytes())
            .collect();
        message.with(Field::Ssrcs(&ssrcs));
    }

    /// The talker's record, unless it asked for privacy.
    fn public(&self, talker: &Talker) -> Option<&Participant> {
        self.participant(talker.request.seat)
            .filter(|participant| !participant.has(Traits::PRIVATE))
    }

    fn location(&self, talker: &Talker) -> Location {
        self.public(talker)
            .map(|public| public.location(talker.request.location))
            .unwrap_or_default()
    }

    fn heard_as(&self, talker: &Talker, is_trunk: bool) -> Ssrc {
        self.mixed_ssrc.filter(|_| !is_trunk).unwrap_or(talker.ssrc)
    }

    fn indicator(&self, dual: bool) -> Field<'static> {
        let kind = match self.tier() {
            Tier::Normal => Indicator::NORMAL.when(!self.is_broadcast()),
            Tier::ImminentPeril => Indicator::IMMINENT_PERIL,
            Tier::Emergency => Indicator::EMERGENCY,
        };
        Field::Indicator(
            kind | Indicator::BROADCAST.when(self.is_broadcast())
                | Indicator::QUEUEING.when(self.queues())
                | Indicator::DUAL_FLOOR.when(dual)
                | Indicator::MULTI_TALKER
                    .when(matches!(self.policy.mode, FloorMode::MultiTalker(_))),
        )
    }
}
