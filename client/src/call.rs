//! The client's part in one call.

use crate::agent::Command;
use crate::media::Leg;
use crate::task::ask;
use crate::{Arrival, Error, Event, Urgency, VoicePacket};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::Info;
use tokio::sync::mpsc;

/// Our part in one call.
pub struct Call {
    leg: Leg,
    agent: mpsc::Sender<Command>,
}

impl Call {
    pub(crate) fn new(leg: Leg, agent: mpsc::Sender<Command>) -> Self {
        Self { leg, agent }
    }

    /// The group's ID. It is empty in a private call.
    pub fn group(&self) -> &str {
        &self.leg.about().group
    }

    /// Whether this is a private call, and not a group's.
    pub fn is_private(&self) -> bool {
        self.leg.about().private
    }

    /// The other user of a private call, if the server has named it.
    pub fn other_party(&self) -> Option<&str> {
        self.leg.about().other_party.as_deref()
    }

    /// The functional alias that a private call was made to.
    pub fn called_alias(&self) -> Option<&str> {
        self.leg.about().called_alias.as_deref()
    }

    /// Whether the call has no floor control, so that both parties may speak at any time.
    pub fn is_full_duplex(&self) -> bool {
        self.leg.about().full_duplex
    }

    /// Whether the call's voice is protected from end to end.
    pub fn is_end_to_end(&self) -> bool {
        self.leg.about().end_to_end
    }

    /// Who started the call, if we were invited.
    pub fn caller(&self) -> Option<&str> {
        self.leg.about().caller.as_deref()
    }

    /// The functional alias that the caller acts under.
    pub fn caller_alias(&self) -> Option<&str> {
        self.leg.about().caller_alias.as_deref()
    }

    /// Whether only the caller may talk.
    pub fn is_broadcast(&self) -> bool {
        self.leg.about().broadcast
    }

    /// Why the server ended our part in the call, if it has and said why.
    pub fn ending(&self) -> Option<&str> {
        self.leg.about().release_reason.get().map(String::as_str)
    }

    /// Whether our part in the call has ended by a failure of the server, and not by anyone's choice.
    pub fn was_lost(&self) -> bool {
        self.ending() == Some(talkplane_sip::SESSION_LOST)
    }

    /// Makes the call an emergency call, with or without an alert, or an imminent peril call.
    pub async fn upgrade(&self, kinds: &[Urgency]) -> Result<(), Error> {
        self.indicate(kinds, true).await
    }

    /// Cancels the call's emergency, with or without our alert, or its imminent peril.
    pub async fn downgrade(&self, kinds: &[Urgency]) -> Result<(), Error> {
        self.indicate(kinds, false).await
    }

    /// Takes back the emergency and the alert of `user`, who is our own. The call stays urgent for anyone else's.
    #[doc(hidden)]
    pub async fn withdraw_emergency(&self, user: &str) -> Result<(), Error> {
        let info = Info::with(|info| {
            (info.emergency, info.alert) = (Some(false), Some(false));
            info.originated_by = Some(user.into());
        });
        self.reinvite(info, None).await.map(drop)
    }

    async fn indicate(&self, kinds: &[Urgency], raise: bool) -> Result<(), Error> {
        let mut info = Info::default();
        kinds.iter().for_each(|kind| *kind.indicator(&mut info) = Some(raise));
        // A private call's emergency must say whether an alert comes with it (TS 24.379 11.1.1.4.3).
        if self.is_private() && info.emergency == Some(true) {
            info.alert.get_or_insert(false);
        }
        self.reinvite(info, None).await.map(drop)
    }

    /// Changes the call by re-INVITE. Returns those whom that could not add to it.
    pub(crate) async fn reinvite(
        &self,
        mut info: Info,
        list: Option<Part>,
    ) -> Result<Vec<String>, Error> {
        if self.is_private() {
            info.session_type = Some(Info::PRIVATE.into());
        } else {
            info.request_uri = Some(self.group().into());
        }
        let tag = self.leg.about().tag.clone();
        ask(&self.agent, |reply| Command::Reinvite { tag, info: info.into(), list, reply }).await
    }

    /// Asks for a [`crate::Notice::Participants`] now, and whenever someone joins or leaves.
    pub async fn watch_participants(&self) -> Result<(), Error> {
        let (group, identity) = (self.group().into(), self.session_identity().into());
        ask(&self.agent, |reply| Command::WatchParticipants { group, identity, reply }).await
    }

    /// The next event, or `None` once the call has ended. Only the first 256 unread ones are kept.
    pub async fn next_event(&self) -> Option<Event> {
        self.leg.next_event().await
    }

    /// Asks for the floor, and waits until it is granted, in the queue if need be.
    ///
    /// In a full-duplex call this succeeds at once.
    pub async fn take_floor(&self) -> Result<(), Error> {
        self.leg.take_floor().await
    }

    /// Says `speech` in real time. It stops early if the floor is lost.
    pub async fn speak(&self, speech: Vec<i16>) -> Result<(), Error> {
        self.leg.speak(speech).await
    }

    /// Says the next 20 ms at once. Whoever calls this keeps the time.
    #[doc(hidden)]
    pub async fn say(&self, frame: [i16; talkplane_codec::FRAME]) -> Result<(), Error> {
        self.leg.say(frame).await
    }

    /// Whether the server has said that each member joins this call by itself.
    #[doc(hidden)]
    pub fn is_chat(&self) -> bool {
        self.leg.about().chat
    }

    /// Whether the floor's last message has said that several may talk at once.
    #[doc(hidden)]
    pub fn has_several_talkers(&self) -> bool {
        self.leg.is_floor_shared()
    }

    /// Asks for the floor, and does not wait. The outcome is an [`Event`], unless the server is silent.
    #[doc(hidden)]
    pub async fn request_floor(&self) {
        self.leg.request_floor().await;
    }

    /// Whether we may speak now. It is never older than the last event.
    #[doc(hidden)]
    pub fn has_floor(&self) -> bool {
        self.leg.has_floor()
    }

    /// Sends a packet of coded voice at once, if the floor is ours. It does not go with [`Call::speak`].
    #[doc(hidden)]
    pub fn relay(&self, packet: VoicePacket) {
        self.leg.relay(packet);
    }

    /// Has `sink` given each packet that is heard from now on. It must not block.
    #[doc(hidden)]
    pub async fn tap(&self, sink: impl Fn(VoicePacket) + Send + 'static) {
        self.leg.tap(Box::new(sink)).await;
    }

    /// Gives up the floor, or a place in the queue.
    pub async fn release(&self) {
        self.leg.release_floor().await;
    }

    /// All that has been heard, up to an hour, with talkers mixed and long pauses shortened.
    pub fn recording(&self) -> Vec<i16> {
        self.leg.recorder().samples().into()
    }

    /// The packets of [`Call::recording`], in the order in which they came.
    pub fn arrivals(&self) -> Vec<Arrival> {
        self.leg.recorder().arrivals().into()
    }

    /// Leaves the call, and waits until the server has taken note.
    pub async fn hang_up(&self) {
        self.leave(None).await;
    }

    /// Leaves the call, perhaps with a Reason header.
    pub(crate) async fn leave(&self, reason: Option<&'static str>) {
        let (tag, identity) = (self.leg.about().tag.clone(), self.session_identity().into());
        let _ = ask(&self.agent, |reply| Command::HangUp { tag, identity, reason, reply }).await;
    }

    pub(crate) fn session_identity(&self) -> &str {
        &self.leg.about().identity
    }
}
