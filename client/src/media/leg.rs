//! One call on a media task, as its user holds it.

use super::recorder::Recorder;
use crate::task::{Reply, ask};
use crate::voice::VoiceSink;
use crate::{Error, Event, VoicePacket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use talkplane_codec::FRAME;
use tokio::sync::mpsc;

/// What was said of a call when we entered it.
#[derive(Clone, Default)]
pub(crate) struct About {
    /// Our tag in the dialog of the session that carries the call.
    pub(crate) tag: String,
    pub(crate) group: String,
    /// The call's session identity.
    pub(crate) identity: String,
    pub(crate) caller: Option<String>,
    pub(crate) caller_alias: Option<String>,
    pub(crate) broadcast: bool,
    pub(crate) chat: bool,
    pub(crate) private: bool,
    /// The other user of a private call.
    pub(crate) other_party: Option<String>,
    pub(crate) called_alias: Option<String>,
    pub(crate) full_duplex: bool,
    pub(crate) end_to_end: bool,
    /// Why the server ended our part in the call, once it has.
    pub(crate) release_reason: Arc<OnceLock<String>>,
}

/// What the user does in a call.
pub(super) enum UserAction {
    Press(Reply<()>),
    Speak(Vec<i16>, Reply<()>),
    Say(Box<[i16; FRAME]>, Reply<()>),
    /// Sends one packet, if the floor is ours.
    Relay(VoicePacket),
    /// Has what is heard passed on as it comes.
    Tap(VoiceSink),
    Release,
}

/// What the user can read of the floor at any time.
#[derive(Default)]
struct FloorState {
    is_ours: AtomicBool,
    is_shared: AtomicBool,
}

/// The user's end of a call's media.
pub(crate) struct Leg {
    about: About,
    actions: mpsc::Sender<UserAction>,
    events: tokio::sync::Mutex<mpsc::Receiver<Event>>,
    recorder: Arc<Mutex<Recorder>>,
    floor: Arc<FloorState>,
}

/// The media task's end of a [`Leg`]. Dropping it tells the user that the call has ended.
pub(super) struct Attached {
    about: About,
    actions: mpsc::Receiver<UserAction>,
    events: mpsc::Sender<Event>,
    recorder: Arc<Mutex<Recorder>>,
    floor: Arc<FloorState>,
}

/// Makes both ends of a call. Unless it `records`, what is heard is only counted.
pub(super) fn pair(about: About, records: bool) -> (Leg, Attached) {
    let (actions, inbox) = mpsc::channel(16);
    let (reports, events) = mpsc::channel(256);
    let recorder = Arc::new(Mutex::new(Recorder::new(records)));
    let floor = Arc::new(FloorState { is_ours: about.full_duplex.into(), ..Default::default() });
    let leg = Leg {
        about: about.clone(),
        actions,
        events: events.into(),
        recorder: recorder.clone(),
        floor: floor.clone(),
    };
    (leg, Attached { about, actions: inbox, events: reports, recorder, floor })
}

impl Leg {
    pub(crate) fn about(&self) -> &About {
        &self.about
    }

    pub(crate) async fn next_event(&self) -> Option<Event> {
        self.events.lock().await.recv().await
    }

    pub(crate) async fn take_floor(&self) -> Result<(), Error> {
        ask(&self.actions, UserAction::Press).await
    }

    pub(crate) async fn speak(&self, speech: Vec<i16>) -> Result<(), Error> {
        ask(&self.actions, |reply| UserAction::Speak(speech, reply)).await
    }

    pub(crate) fn has_floor(&self) -> bool {
        self.floor.is_ours.load(Relaxed)
    }

    pub(crate) fn is_floor_shared(&self) -> bool {
        self.floor.is_shared.load(Relaxed)
    }

    pub(crate) async fn say(&self, frame: [i16; FRAME]) -> Result<(), Error> {
        ask(&self.actions, |reply| UserAction::Say(frame.into(), reply)).await
    }

    pub(crate) async fn request_floor(&self) {
        let (reply, _) = tokio::sync::oneshot::channel();
        let _ = self.actions.send(UserAction::Press(reply)).await;
    }

    /// Voice that the media task has no room for is lost, as it might be on the way.
    pub(crate) fn relay(&self, packet: VoicePacket) {
        let _ = self.actions.try_send(UserAction::Relay(packet));
    }

    pub(crate) async fn tap(&self, sink: VoiceSink) {
        let _ = self.actions.send(UserAction::Tap(sink)).await;
    }

    pub(crate) async fn release_floor(&self) {
        // In a call that has ended there is nothing to give up.
        let _ = self.actions.send(UserAction::Release).await;
    }

    pub(crate) fn recorder(&self) -> MutexGuard<'_, Recorder> {
        self.recorder.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Attached {
    pub(super) fn about(&self) -> &About {
        &self.about
    }

    pub(super) async fn next_action(&mut self) -> Option<UserAction> {
        self.actions.recv().await
    }

    pub(super) fn set_floor(&self, is_ours: bool, is_shared: bool) {
        self.floor.is_ours.store(is_ours, Relaxed);
        self.floor.is_shared.store(is_shared, Relaxed);
    }

    /// Passes an event to the user, unless too many are unread.
    pub(super) fn report(&self, event: Event) {
        let _ = self.events.try_send(event);
    }

    pub(super) fn recorder(&self) -> MutexGuard<'_, Recorder> {
        self.recorder.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
