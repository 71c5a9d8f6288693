//! One session's SDP, and the start of its media task.

use super::liveness::Liveness;
use super::user_agent::RequestId;
use super::voice_keys::VoiceKeys;
use crate::media::{About, Action, Expected, Leg, Media, Occupancy, Peer, PreEstablished, Sockets};
use crate::{CallOptions, Error, Event, Options};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::Info;
use talkplane_sip::sdp::{self, Audio, Codec, Crypto, Description, FloorOptions, Security};
use talkplane_sip::{Malformed, Message};
use talkplane_srtp::{Keys, Master, Nonce, Suite};
use talkplane_wire::app::floor::Indicator;
use talkplane_wire::rtp::Ssrc;
use tokio::sync::mpsc;

pub(super) struct Session {
    /// Our tag in the session's dialog.
    tag: String,
    /// The session's one call, unless it is pre-established.
    call: Option<About>,
    /// What the session is being used for, if it is pre-established.
    occupancy: Option<Occupancy>,
    /// Whether the session is a private call's, which may do without floor control.
    is_private: bool,
    addresses: [SocketAddr; 2],
    ssrc: Ssrc,
    /// What we bring to the keys of floor control, and what we send voice with.
    nonce: Nonce,
    master: Master,
    /// Whether our offer has asked for SRTP.
    wants_srtp: bool,
    /// The key that the server last sent voice with.
    their_master: Option<Master>,
    /// Whether the voice is protected from end to end, and its keys until the media task takes them.
    is_end_to_end: bool,
    voice_keys: Option<VoiceKeys>,
    /// Our last SDP.
    description: Option<Description>,
    version: u32,
    /// The sockets, until the media task takes them.
    sockets: Option<Sockets>,
    media: Option<(mpsc::Sender<Action>, tokio::task::AbortHandle)>,
    /// Whether the media task has heard the server since this was last cleared.
    has_heard: Arc<AtomicBool>,
    liveness: Liveness,
}

/// Whether an info is that of a private call, first-to-answer included.
pub(super) fn is_private(info: &Info) -> bool {
    matches!(info.session_type.as_deref(), Some(Info::PRIVATE | Info::FIRST_TO_ANSWER))
}

pub(super) fn description_in(message: &Message) -> Result<Description, Error> {
    Ok(Description::parse(
        message.part(sdp::MEDIA_TYPE)?.ok_or(Malformed::from("there is no SDP"))?,
    )?)
}

fn common_codec<'a>(
    theirs: &'a Description,
    options: &Options,
) -> Result<(&'a Audio, &'a Codec), Error> {
    let found = theirs.audio.as_ref().and_then(|audio| {
        Some((audio, audio.codecs.iter().find(|codec| options.formats.contains(&codec.format))?))
    });
    found.ok_or_else(|| Error::Invalid("the server has none of our codecs".into()))
}

impl Session {
    pub(super) fn new(tag: String, host: IpAddr, is_private: bool) -> Result<Self, Error> {
        let (sockets, addresses) = Sockets::bind(host)?;
        Ok(Self {
            tag,
            call: None,
            occupancy: None,
            is_private,
            addresses,
            ssrc: Ssrc(rand::random()),
            nonce: rand::random(),
            master: Master::random(Suite::AeadAes128Gcm),
            wants_srtp: false,
            their_master: None,
            is_end_to_end: false,
            voice_keys: None,
            description: None,
            version: 0,
            sockets: Some(sockets),
            media: None,
            has_heard: Arc::default(),
            liveness: Liveness::new(Instant::now()),
        })
    }

    /// Has the session protect its voice from end to end, if there are keys. It must come before any SDP.
    pub(super) fn protected_by(self, keys: Option<VoiceKeys>) -> Self {
        let mut session = self;
        (session.is_end_to_end, session.voice_keys) = (keys.is_some(), keys);
        session
    }

    pub(super) fn tag(&self) -> &str {
        &self.tag
    }

    /// What is known of the call that the session carries.
    pub(super) fn call(&self) -> Option<About> {
        self.call.clone().or_else(|| self.occupancy.as_ref()?.call())
    }

    pub(super) fn is_pre_established(&self) -> bool {
        self.occupancy.is_some()
    }

    /// Whether the session is pre-established, and free for a call.
    pub(super) fn is_idle(&self) -> bool {
        self.occupancy.as_ref().is_some_and(Occupancy::is_idle)
    }

    /// Has a pre-established session wait for the Connect of a call that we ask for.
    pub(super) fn expect(&self, call: Expected) {
        self.occupancy.iter().for_each(Occupancy::reserve);
        self.tell(Action::Expect(call.into()));
    }

    /// Writes an offer. A full-duplex call has no floor line, but on a pre-established session, which keeps its own.
    pub(super) fn offer(&mut self, client: &Options, call: &CallOptions) -> Part {
        let mut floor = FloorOptions::default();
        (floor.queueing, floor.implicit_request, floor.floor_ssrc) =
            (true, call.implicit_request, self.chosen_ssrc(client));
        floor.no_floor_control = call.full_duplex;
        floor.priority = Some(client.priority).filter(|&priority| priority > 0);
        floor.nonce = client.floor_key.and(Some(self.nonce));
        let mut audio =
            Audio::new(self.addresses[0], client.formats.iter().copied().map(Codec::new).collect());
        if self.is_end_to_end {
            audio.security = Security::END_TO_END;
        } else if client.srtp || call.srtp {
            self.wants_srtp = true;
            audio.security =
                Security::with_keys(true, vec![Crypto { tag: 1, master: self.master }]);
        }
        let has_floor_line = !call.full_duplex || self.is_pre_established();
        self.part(Description::new(audio, has_floor_line.then_some((self.addresses[1], floor))))
    }

    /// The SSRC that the server is asked to send floor messages with. Under a CSK it draws its own, which keeps nonces apart.
    fn chosen_ssrc(&self, client: &Options) -> Option<u32> {
        client.keyring.is_none().then_some(self.ssrc.0)
    }

    /// Our last SDP again, without what it asked of its call's floor.
    pub(super) fn repeat(&mut self) -> Option<Part> {
        let mut description = self.description.take()?;
        if let Some((_, options)) = &mut description.floor {
            options.implicit_request = false;
            options.no_floor_control = false;
        }
        Some(self.part(description))
    }

    pub(super) fn answer(&mut self, offer: &Description, client: &Options) -> Result<Part, Error> {
        let (theirs, codec) = common_codec(offer, client)?;
        let mut audio = Audio::new(self.addresses[0], vec![codec.clone()]);
        self.peer(offer, client)?;
        if self.is_end_to_end {
            audio.security = Security::END_TO_END;
        } else if let Some(Crypto { tag, master }) = self.their_key(theirs) {
            // A node with a new key does not know how far ours has counted.
            if self.their_master.replace(master).is_some_and(|old| old != master) {
                self.master = Master::random(master.suite());
            }
            audio.security = Security::with_keys(true, vec![Crypto { tag, master: self.master }]);
        }
        let floor = offer.floor.map(|(_, mut options)| {
            (options.floor_ssrc, options.nonce) = (
                options.floor_ssrc.and(self.chosen_ssrc(client)),
                client.floor_key.and(Some(self.nonce)),
            );
            (self.addresses[1], options)
        });
        Ok(self.part(offer.answer(audio, floor)))
    }

    fn their_key(&self, audio: &Audio) -> Option<Crypto> {
        audio.security.usable().find(|crypto| crypto.master.suite() == self.master.suite())
    }

    fn part(&mut self, mut description: Description) -> Part {
        description.key_management = self.voice_keys.as_ref().and_then(VoiceKeys::line);
        self.version += 1;
        let description = self.description.insert(description);
        (
            sdp::MEDIA_TYPE,
            description.to_text(self.addresses[0].ip(), self.ssrc.0.into(), self.version, None),
        )
    }

    pub(super) fn peer(&self, theirs: &Description, client: &Options) -> Result<Peer, Error> {
        let (audio, codec) = common_codec(theirs, client)?;
        if theirs.floor.is_none() && !self.is_private {
            return Err(Error::Invalid("the server has no floor control".into()));
        }
        let (floor, options) = theirs.floor.unzip();
        let options = options.unwrap_or_default();
        let ssrc = options.floor_ssrc.map_or(self.ssrc, Ssrc);
        let floor_keys =
            client.floor_key.zip(options.nonce).map(|(key, theirs)| key.keys(&self.nonce, &theirs));
        let csk =
            client.keyring.as_ref().and_then(|own| own.csk()).filter(|_| floor_keys.is_none());
        let floor_keys = floor_keys.or(csk.map(|csk| Keys { send: csk.floor, receive: csk.floor }));
        let voice_keys = self
            .their_key(audio)
            .filter(|_| !self.is_end_to_end)
            .map(|crypto| Keys { send: self.master, receive: crypto.master });
        let wants_floor_keys =
            floor.is_some() && (client.floor_key.is_some() || options.nonce.is_some());
        if floor_keys.is_none() && wants_floor_keys {
            return Err(Error::Invalid(
                "only one of us and the server has a floor key for this user".into(),
            ));
        } else if self.is_end_to_end != (audio.security == Security::END_TO_END) {
            return Err(Error::Invalid(if self.is_end_to_end {
                "the server's SDP leaves the voice unprotected".into()
            } else {
                "the voice is protected from end to end, which takes a login and its keys".into()
            }));
        } else if voice_keys.is_none()
            && !self.is_end_to_end
            && (client.srtp || self.wants_srtp || audio.security.is_required)
        {
            return Err(Error::Invalid(
                "the server's SDP has no AEAD_AES_128_GCM key for the voice".into(),
            ));
        }
        Ok(Peer {
            keys: [voice_keys, floor_keys],
            audio: audio.address,
            floor,
            format: codec.format,
            payload_type: codec.payload_type,
            ssrc,
        })
    }

    /// Starts the media of the session's one call, given the server's SDP.
    pub(super) fn start_call(
        &mut self,
        theirs: &Description,
        client: &Options,
        about: About,
        options: &CallOptions,
    ) -> Result<Leg, Error> {
        let mut media = self.media(theirs, client)?;
        let about = About {
            tag: self.tag.clone(),
            full_duplex: theirs.floor.is_none(),
            end_to_end: self.is_end_to_end,
            ..about
        };
        if let Some(keys) = self.voice_keys.take() {
            media.protect_voice(keys.start(theirs, &about)?);
        }
        let leg = media.begin(about, options);
        self.run(media);
        Ok(leg)
    }

    /// Starts the media of a pre-established session. The calls that it answers go to `answered`.
    pub(super) fn start_pre_established(
        &mut self,
        theirs: &Description,
        client: &Options,
        answered: Option<mpsc::Sender<Leg>>,
    ) -> Result<(), Error> {
        let mut media = self.media(theirs, client)?;
        let occupancy = self.occupancy.insert(Occupancy::default()).clone();
        media.pre_establish(PreEstablished::new(self.tag.clone(), answered, occupancy));
        self.run(media);
        Ok(())
    }

    fn media(&mut self, theirs: &Description, client: &Options) -> Result<Media, Error> {
        let peer = self.peer(theirs, client)?;
        let sockets = self.sockets.take().ok_or(Error::Ended)?;
        self.their_master = peer.keys[0].map(|keys| keys.receive);
        Ok(Media::new(sockets, peer, client))
    }

    fn run(&mut self, media: Media) {
        let (actions, inbox) = mpsc::channel(16);
        self.call = media.about().cloned();
        self.liveness = Liveness::new(Instant::now());
        let task = tokio::spawn(media.run(inbox, self.has_heard.clone()));
        self.media = Some((actions, task.abort_handle()));
    }

    pub(super) fn liveness(&self) -> &Liveness {
        &self.liveness
    }

    /// Asks after the session by `probe`, if that is due and no media has come.
    pub(super) fn check(&mut self, now: Instant, probe: impl FnOnce() -> RequestId) {
        if now >= self.liveness.deadline() {
            let has_heard = self.has_heard.swap(false, Relaxed);
            self.follow_liveness(|liveness| liveness.check(now, has_heard, probe));
        }
    }

    /// Notes that the server has answered a probe.
    pub(super) fn note_life(&mut self) {
        self.follow_liveness(Liveness::note_life);
    }

    /// Tells the user if a change finds the server silent, or back.
    fn follow_liveness(&mut self, change: impl FnOnce(&mut Liveness)) {
        let was_silent = self.liveness.is_silent();
        change(&mut self.liveness);
        match (was_silent, self.liveness.is_silent()) {
            (false, true) => self.tell(Action::Report(Event::ServerSilent)),
            (true, false) => self.tell(Action::Report(Event::ServerBack)),
            _ => {}
        }
    }

    /// Has our floor requests state the priority that an info declares, or none.
    pub(super) fn indicate(&self, info: &Info) {
        self.tell(Action::Indicate(match (info.emergency, info.imminent_peril) {
            (Some(true), _) => Indicator::EMERGENCY,
            (_, Some(true)) => Indicator::IMMINENT_PERIL,
            _ => Indicator::NORMAL,
        }));
    }

    pub(super) fn tell(&self, action: Action) {
        if let Some((media, _)) = &self.media {
            let _ = media.try_send(action);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some((_, task)) = &self.media {
            task.abort();
        }
    }
}
