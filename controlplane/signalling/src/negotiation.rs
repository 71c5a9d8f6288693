//! SDP offers and answers (RFC 3264, TS 24.380 clause 14), and the terms that they settle.

use super::{Rejection, Service, keying};
use std::net::{IpAddr, SocketAddr};
use talkplane_dataplane::table::{Format, LegId, Remote};
use talkplane_directory::{Group, GroupKey, Profile, UserKey};
use talkplane_mcptt::{NegotiatedMedia, SecurityPolicy};
use talkplane_sip::sdp::{self, Audio, Codec, Description, FloorOptions};
use talkplane_sip::{Flow, Message, header};

/// `mc_priority` has two digits in the grammar, and some clients read no more.
const HIGHEST_OFFERED_PRIORITY: u8 = 99;

/// One of ours.
#[derive(Clone, Copy)]
pub(super) struct Offer<'a> {
    pub(super) description: &'a Description,
    pub(super) renews_keys: bool,
}

fn unacceptable(cause: &str) -> Rejection {
    Rejection::new(488, cause)
}

pub(super) fn description_in(message: &Message) -> Result<Option<Description>, Rejection> {
    Ok(message.part(sdp::MEDIA_TYPE)?.map(Description::parse).transpose()?)
}

/// The one that the call demands. Or else the client's first AMR-WB codec, since that is what most others will have, or else its first.
fn choose<'a>(
    audio: &'a Audio,
    group: Option<&Group>,
    demand: SecurityPolicy,
) -> Option<&'a Codec> {
    let is_demanded = |codec: &Codec| {
        demand == SecurityPolicy::EndToEnd(Some((codec.format, codec.payload_type)))
    };
    let accepted =
        audio.codecs.iter().filter(|codec| group.is_none_or(|group| group.accepts(codec.format)));
    accepted.min_by_key(|codec| (!is_demanded(codec), codec.format.packing().is_none()))
}

fn wants_privacy(message: &Message) -> bool {
    message
        .headers("Privacy")
        .flat_map(|value| header::split(value, ';'))
        .any(|kind| kind.eq_ignore_ascii_case("id"))
}

/// Telephone events should share the voice's clock, but many phones offer only 8 kHz.
fn dtmf_for(audio: &Audio, format: Format) -> Option<(u8, u32)> {
    audio.dtmf.iter().copied().min_by_key(|(_, rate)| *rate != format.clock_rate())
}

impl Service {
    /// The terms of a client's offer, or of its answer to `ours`. `earlier` are those that held until now.
    pub(super) fn terms(
        &self,
        theirs: &Description,
        ours: Option<Offer>,
        (message, flow): (&Message, Flow),
        user: UserKey,
        group: Option<GroupKey>,
        earlier: Option<NegotiatedMedia>,
    ) -> Result<NegotiatedMedia, Rejection> {
        let (ours, renews) =
            (ours.map(|ours| ours.description), ours.is_some_and(|ours| ours.renews_keys));
        let (demand, was_private) =
            (self.system.demand(group), earlier.is_some_and(|earlier| earlier.private));
        let earlier = earlier.filter(|earlier| !earlier.is_provisional);
        let (user, group) = (
            self.system.directory.user(user),
            group.map(|group| &**self.system.directory.group(group)),
        );
        let no_codec =
            || unacceptable("the SDP has no RTP audio stream with a codec that this group uses");
        let audio = theirs.audio.as_ref().ok_or_else(no_codec)?;
        let codec = choose(audio, group, demand).ok_or_else(no_codec)?;
        let our_audio = ours.and_then(|ours| ours.audio.as_ref()).unwrap_or(audio);
        let same = our_audio.codecs.iter().filter(|local| local.format == codec.format);
        let local = same
            .min_by_key(|local| local.payload_type != codec.payload_type)
            .ok_or_else(no_codec)?;

        let floor = theirs.floor.filter(|_| ours.is_none_or(|ours| ours.floor.is_some()));
        if our_audio.address.is_ipv4() != audio.address.is_ipv4() {
            return Err(unacceptable("the answer is not of the offer's IP version"));
        }
        let remote =
            self.remote_of(audio.address, floor, flow, self.is_trusted(flow) || user.is_partner)?;
        let (protection, keying) = keying::negotiate(theirs, ours, user, earlier.as_ref(), renews)?;

        let options = floor.map(|(_, options)| options);
        let priority = match options.map(|options| options.priority.unwrap_or(0)) {
            Some(HIGHEST_OFFERED_PRIORITY) if ours.is_some() => user.priority,
            Some(wanted) => wanted.min(user.priority),
            None => user.priority,
        };
        let terms = NegotiatedMedia {
            remote,
            format: codec.format,
            payload_type: codec.payload_type,
            local_payload_type: local.payload_type,
            dtmf_payload_type: dtmf_for(our_audio, codec.format)
                .map(|(number, _)| number)
                .filter(|_| floor.is_none()),
            held: !audio.receives || audio.address.ip().is_unspecified(),
            // A phone cannot be told of a denial, so it is better off waiting.
            queueing: options.is_none_or(|options| options.queueing)
                && group.is_none_or(|group| group.floor_policy().queue_size > 0),
            priority,
            implicit_request: ours.is_none()
                && options.is_some_and(|options| options.implicit_request),
            private: was_private || wants_privacy(message),
            protection,
            keying,
            is_provisional: false,
        };
        keying::check(demand, &terms).map(|()| terms)
    }

    /// What holds the place of a caller who has made no offer (RFC 3261 13.2.1). It neither hears nor talks.
    pub(super) fn provisional_terms(
        &self,
        message: &Message,
        flow: Flow,
    ) -> Result<NegotiatedMedia, Rejection> {
        let host = flow.remote.ip();
        self.check_version(host, "caller's")?;
        let Codec { format, payload_type, .. } = Codec::new(Format::AmrWb);
        Ok(NegotiatedMedia {
            remote: Remote { audio: SocketAddr::new(host, 9), floor: None, signalling: host },
            format,
            payload_type,
            local_payload_type: payload_type,
            dtmf_payload_type: None,
            held: true,
            queueing: false,
            priority: 0,
            implicit_request: false,
            private: wants_privacy(message),
            protection: Default::default(),
            keying: Default::default(),
            is_provisional: true,
        })
    }

    /// Our answer to the offer that gave the leg its terms.
    pub(super) fn answer(&self, offer: &Description, id: LegId) -> Option<Description> {
        let leg = self.system.media_end(id)?;
        let (terms, theirs) = (leg.terms?, offer.audio.as_ref()?);
        let address = self.media_address(leg.node, terms.remote.audio.ip())?;
        let codec = theirs.codecs.iter().find(|codec| codec.payload_type == terms.payload_type)?;
        let mut audio = Audio::new(SocketAddr::new(address, leg.port), vec![codec.clone()]);
        audio
            .dtmf
            .extend(dtmf_for(theirs, terms.format).filter(|_| terms.dtmf_payload_type.is_some()));
        (audio.sends, audio.receives) = (theirs.receives, theirs.sends);
        audio.security = keying::answered(&terms, &theirs.security);
        // The floor is never granted here: Floor Granted comes from the worker, which alone knows.
        let floor = offer.floor.map(|(_, offered)| {
            let mut options = FloorOptions::default();
            (options.queueing, options.nonce) =
                (terms.queueing, terms.keying.nonces.map(|[ours, _]| ours));
            options.priority = Some(terms.priority).filter(|&priority| priority > 0);
            options.implicit_request = terms.implicit_request;
            options.audio_ssrc = terms.implicit_request.then_some(leg.voice_ssrc.0);
            options.floor_ssrc = offered.floor_ssrc.and(Some(leg.floor_ssrc.0));
            (SocketAddr::new(address, leg.port + 1), options)
        });
        Some(offer.answer(audio, floor))
    }

    /// Our offer to a member at `host`. It starts with the caller's codec, so most need no transcoding.
    pub(super) fn offer(
        &self,
        id: LegId,
        callers: Option<&Codec>,
        host: IpAddr,
    ) -> Option<Description> {
        let leg = self.system.media_end(id)?;
        let (user, group) =
            (self.system.directory.user(leg.client.user), self.system.directory.group(leg.group?));
        let node = self.system.node(leg.node)?;
        let address = node.address(host).or(node.addresses.first().map(|own| own.addr()))?;
        let demand = Some(self.system.demand(leg.group))
            .filter(|&demand| demand != SecurityPolicy::Hop || !user.is_partner)?;
        let callers = callers.filter(|codec| codec.format.packing().is_some());
        let mut spare = (98..128).filter(|&number| {
            number != Codec::new(Format::Opus).payload_type
                && callers.is_none_or(|codec| codec.payload_type != number)
        });
        let mut codecs: Vec<_> = callers.cloned().into_iter().collect();
        for format in Format::ALL.into_iter().filter(|&format| {
            group.accepts(format) && callers.is_none_or(|codec| codec.format != format)
        }) {
            let mut codec = Codec::new(format);
            if callers.is_some_and(|taken| taken.payload_type == codec.payload_type) {
                codec.payload_type = spare.next()?;
            }
            codecs.push(codec);
        }
        let mut audio = Audio::new(SocketAddr::new(address, leg.port), codecs);
        audio.security = keying::offered(demand);
        match demand {
            SecurityPolicy::EndToEnd(Some((format, number))) => {
                audio.codecs.retain(|codec| codec.format == format);
                audio.codecs.iter_mut().for_each(|codec| codec.payload_type = number);
            }
            SecurityPolicy::EndToEnd(None) => audio.codecs.truncate(1),
            _ => audio.dtmf = spare.zip([16_000, 8000, 48_000]).collect(),
        }

        let mut options = FloorOptions::default();
        options.queueing = group.floor_policy().queue_size > 0;
        options.priority =
            Some(user.priority.min(HIGHEST_OFFERED_PRIORITY)).filter(|&priority| priority > 0);
        (options.floor_ssrc, options.nonce) =
            (Some(leg.floor_ssrc.0), user.floor_key.as_ref().map(|_| rand::random()));
        let floor = (user.profile != Profile::Phone)
            .then_some((SocketAddr::new(address, leg.port + 1), options));
        Some(Description::new(audio, floor))
    }

    /// Our last SDP as an offer, at the leg's present address.
    pub(super) fn offer_again(&mut self, id: LegId) -> Option<Description> {
        let (end, (mut offer, _)) =
            (self.system.media_end(id)?, self.sessions.get(id)?.description.clone()?);
        if let Some(audio) = &mut offer.audio {
            audio.address = (self.media_address(end.node, audio.address.ip())?, end.port).into();
        }
        if let Some((address, options)) = &mut offer.floor {
            *address = (self.media_address(end.node, address.ip())?, end.port + 1).into();
            (options.implicit_request, options.audio_ssrc) = (false, None);
        }
        Some(offer)
    }
}
