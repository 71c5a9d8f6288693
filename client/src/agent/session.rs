//! One call's SDP, and the start of its media task.

use super::Order;
use crate::media::{Action, Media, Peer, Sockets};
use crate::{Call, CallOptions, Error, Options};
use std::net::{IpAddr, SocketAddr};
use talkplane_sip::sdp::{self, Audio, Codec, Description, FloorOptions};
use talkplane_sip::{Message, random_token};
use talkplane_wire::rtp::Ssrc;
use tokio::sync::mpsc;

pub(super) struct Session {
    pub(super) tag: String,
    group: String,
    addresses: [SocketAddr; 2],
    ssrc: Ssrc,
    options: CallOptions,
    version: u32,
    /// Until the media task takes them.
    sockets: Option<Sockets>,
    media: Option<(mpsc::Sender<Action>, tokio::task::AbortHandle)>,
}

pub(super) fn description_in(message: &Message) -> Result<Description, Error> {
    let description = message
        .part(sdp::MEDIA_TYPE)
        .and_then(|body| Description::parse(body.ok_or("there is no SDP")?));
    description
        .map_err(|cause| Error::Invalid(format!("the server's message cannot be used: {cause}")))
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
    pub(super) fn new(host: IpAddr, group: String) -> Result<Self, Error> {
        let (sockets, addresses) = Sockets::bind(host)?;
        let (ssrc, options) = (Ssrc(rand::random()), CallOptions::default());
        Ok(Self {
            tag: random_token(),
            group,
            addresses,
            ssrc,
            options,
            version: 0,
            sockets: Some(sockets),
            media: None,
        })
    }

    /// A session that we start, with its offer.
    pub(super) fn offering(
        client: &Options,
        host: IpAddr,
        group: String,
        options: CallOptions,
    ) -> Result<(Self, String), Error> {
        let mut session = Self::new(host, group)?;
        session.options = options;
        let mut floor = FloorOptions::default();
        (floor.queueing, floor.implicit_request, floor.floor_ssrc) =
            (true, options.implicit_request, Some(session.ssrc.0));
        floor.priority = Some(client.priority).filter(|&priority| priority > 0);
        let audio = Audio::new(
            session.addresses[0],
            client.formats.iter().copied().map(Codec::new).collect(),
        );
        let offer = session.text(&Description::new(audio, Some((session.addresses[1], floor))));
        Ok((session, offer))
    }

    pub(super) fn answer(
        &mut self,
        offer: &Description,
        client: &Options,
    ) -> Result<String, Error> {
        let audio = Audio::new(self.addresses[0], vec![common_codec(offer, client)?.1.clone()]);
        let floor = offer.floor.map(|(_, mut options)| {
            options.floor_ssrc = options.floor_ssrc.and(Some(self.ssrc.0));
            (self.addresses[1], options)
        });
        Ok(self.text(&offer.answer(audio, floor)))
    }

    fn text(&mut self, description: &Description) -> String {
        self.version += 1;
        description.to_text(self.addresses[0].ip(), self.ssrc.0.into(), self.version, None)
    }

    pub(super) fn peer(&self, theirs: &Description, client: &Options) -> Result<Peer, Error> {
        let (audio, codec) = common_codec(theirs, client)?;
        let (floor, options) =
            theirs.floor.ok_or_else(|| Error::Invalid("the server has no floor control".into()))?;
        let ssrc = options.floor_ssrc.map_or(self.ssrc, Ssrc);
        Ok(Peer {
            audio: audio.address,
            floor,
            format: codec.format,
            payload_type: codec.payload_type,
            ssrc,
        })
    }

    pub(super) fn start(
        &mut self,
        theirs: &Description,
        client: &Options,
        signalling: mpsc::Sender<Order>,
    ) -> Result<Call, Error> {
        let (peer, sockets) =
            (self.peer(theirs, client)?, self.sockets.take().ok_or(Error::Ended)?);
        let ((actions, inbox), (reports, events)) = (mpsc::channel(16), mpsc::channel(256));
        let media = Media::new(sockets, peer, self.group.clone(), client, self.options, reports);
        let recorder = media.recorder();
        self.media = Some((actions.clone(), tokio::spawn(media.run(inbox)).abort_handle()));
        Ok(Call {
            group: self.group.clone(),
            tag: self.tag.clone(),
            signalling,
            media: actions,
            events: events.into(),
            recorder,
        })
    }

    pub(super) fn is_running(&self) -> bool {
        self.media.is_some()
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
