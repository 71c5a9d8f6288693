//! The media that a client's offer or answer settles.

use super::destination::{check_version, remote_of, resolved};
use super::keying;
use crate::quirks::Quirks;
use crate::rejection::Rejection;
use crate::state::Context;
use std::net::SocketAddr;
use talkplane_codec::Band;
use talkplane_dataplane::table::{
    Alternative, Alternatives, Format, ModeSet, ModeSets, Remote, Ssrc, VoiceProtection,
};
use talkplane_directory::ClientKey;
use talkplane_mcptt::{MediaEnd, MediaPolicy, NegotiatedMedia, SecurityPolicy};
use talkplane_sip::sdp::{Audio, Codec, Description};
use talkplane_sip::{Flow, Message, header};

/// The highest floor priority in our offers. `mc_priority` has two digits, and some clients read no more.
pub(super) const HIGHEST_OFFERED_PRIORITY: u8 = 99;

/// The offer of ours that a client answers.
#[derive(Clone, Copy)]
pub(crate) struct OurOffer<'a> {
    pub(crate) description: &'a Description,
    pub(crate) renews_keys: bool,
}

/// What a client's SDP is judged against.
#[derive(Clone, Copy)]
pub(crate) struct Negotiation<'a> {
    pub(crate) client: ClientKey,
    pub(crate) policy: MediaPolicy,
    /// The media that held until now.
    pub(crate) earlier: Option<NegotiatedMedia>,
    /// Our offer, if the SDP is an answer.
    pub(crate) ours: Option<OurOffer<'a>>,
}

impl Negotiation<'_> {
    /// The negotiation of a client's offer in a session that exists.
    pub(crate) fn of(end: &MediaEnd) -> Self {
        Self { client: end.client, policy: end.policy, earlier: end.media, ours: None }
    }

    /// Settles the media of a client's SDP, which came in `message` over `flow`.
    pub(crate) fn settle(
        mut self,
        cx: &Context,
        theirs: &Description,
        message: &Message,
        flow: Flow,
    ) -> Result<NegotiatedMedia, Rejection> {
        self.policy.codecs = cx.view().usable_codecs(self.policy);
        let (user, ours) =
            (cx.directory().user(self.client.user), self.ours.map(|ours| ours.description));
        let audio =
            theirs.audio.as_ref().ok_or_else(|| Rejection::new(488, theirs.why_no_audio()))?;
        let our_audio = ours.and_then(|ours| ours.audio.as_ref()).unwrap_or(audio);
        let codec = choose_codec(audio, our_audio, self.policy)
            .ok_or_else(|| no_common_codec(our_audio, self.policy))?;
        let same = our_audio.codecs.iter().filter(|local| local.format == codec.format);
        let local = same.min_by_key(|local| local.payload_type != codec.payload_type);
        let local = local.unwrap_or(codec);
        if our_audio.address.is_ipv4() != audio.address.is_ipv4() {
            return Err(Rejection::new(488, "the answer is not of the offer's IP version"));
        }

        let has_floor_control = self.policy.has_floor_control;
        let floor = theirs
            .floor
            .filter(|_| has_floor_control && ours.is_none_or(|ours| ours.floor.is_some()));
        let relays = cx.settings.trusts(flow) || user.is_partner;
        let (mut address, mut floor) = (audio.address, floor);
        // Any host that a client names is taken for its own. A relay's could be anywhere.
        if let Some(name) = audio.host_name.as_ref().filter(|_| relays) {
            let host = resolved(cx, name, address.is_ipv4())?;
            let streams = [&mut address].into_iter().chain(floor.as_mut().map(|(own, _)| own));
            streams.filter(|own| own.ip().is_unspecified()).for_each(|own| own.set_ip(host));
        }
        let mut remote = remote_of(cx, address, floor, flow, relays)?;
        let earlier = self.earlier.filter(|earlier| !earlier.is_provisional);
        let renews = self.ours.is_some_and(|ours| ours.renews_keys);
        let csk = keying::SharedKey {
            master: cx
                .registrar
                .binding(self.client)
                .and_then(|own| Some(own.csk.as_ref()?.floor_key)),
            // A node of the first release would count from 0 in any range.
            next_range: &|ssrc| {
                (!cx.view().has_older_nodes())
                    .then(|| cx.registrar.next_range(self.client, ssrc))?
            },
        };
        let (protection, keying) = keying::negotiate(
            theirs,
            ours,
            (user, &csk),
            has_floor_control,
            earlier.as_ref(),
            renews,
        )?;
        if let Some((floor, numbering)) = remote.floor.as_mut().zip(keying.numbering) {
            floor.ssrc = Some(Ssrc(numbering.ssrc()));
        }

        let options = floor.map(|(_, options)| options);
        let priority = match options.map(|options| options.priority.unwrap_or(0)) {
            Some(HIGHEST_OFFERED_PRIORITY) if ours.is_some() => user.priority,
            Some(wanted) => wanted.min(user.priority),
            None => user.priority,
        };
        let dtmf = dtmf_for(our_audio, codec.format).filter(|_| floor.is_none());
        // Our answer names one codec, so only our offer leaves a choice. Voice that we cannot read cannot be converted.
        let has_choice = ours.is_some() && protection.voice != VoiceProtection::EndToEnd;
        let alternatives =
            has_choice.then(|| alternatives(our_audio, audio, self.policy, floor.is_none()));
        // A core's REGISTER does not say what its client is.
        let row = cx
            .registrar
            .binding(self.client)
            .and_then(|binding| binding.quirks)
            .or(Quirks::of(message));
        let quirks = Quirks::choose(user.profile, row.filter(|_| !user.is_partner));
        let media = NegotiatedMedia {
            remote,
            format: codec.format,
            payload_type: codec.payload_type,
            local_payload_type: local.payload_type,
            dtmf_payload_type: dtmf.map(|(number, _)| number),
            alternatives: alternatives.unwrap_or_default(),
            mode_sets: mode_sets(codec, ours.map(|_| [our_audio, audio])),
            held: !audio.receives
                || audio.address.ip().is_unspecified() && audio.host_name.is_none(),
            // A phone cannot be told of a denial, so it is better off waiting.
            queueing: self.policy.queueing && options.is_none_or(|options| options.queueing),
            priority,
            implicit_request: ours.is_none() && options.is_some_and(|own| own.implicit_request),
            private: self.earlier.is_some_and(|earlier| earlier.private) || wants_privacy(message),
            legacy: quirks.has_legacy_floor || self.earlier.is_some_and(|earlier| earlier.legacy),
            protection,
            keying,
            is_provisional: false,
        };
        keying::check(self.policy.security, &media).map(|()| media)
    }
}

pub(crate) fn description_in(message: &Message) -> Result<Option<Description>, Rejection> {
    Ok(message.description()?)
}

/// What holds the place of a caller who has made no offer (RFC 3261 13.2.1). It neither hears nor talks.
pub(crate) fn provisional_media(
    cx: &Context,
    message: &Message,
    flow: Flow,
) -> Result<NegotiatedMedia, Rejection> {
    let host = flow.remote.ip();
    check_version(cx, host, "caller's")?;
    let Codec { format, payload_type, .. } = Codec::new(Format::AmrWb);
    Ok(NegotiatedMedia {
        remote: Remote { audio: SocketAddr::new(host, 9), floor: None, signalling: host },
        format,
        payload_type,
        local_payload_type: payload_type,
        dtmf_payload_type: None,
        alternatives: Alternatives::default(),
        mode_sets: ModeSets::default(),
        held: true,
        queueing: false,
        priority: 0,
        implicit_request: false,
        private: wants_privacy(message),
        legacy: false,
        protection: Default::default(),
        keying: Default::default(),
        is_provisional: true,
    })
}

/// The telephone events to use. They should share the voice's clock, but many phones offer only 8 kHz.
pub(super) fn dtmf_for(audio: &Audio, format: Format) -> Option<(u8, u32)> {
    audio.dtmf.iter().copied().min_by_key(|(_, rate)| *rate != format.clock_rate())
}

/// What a client that has answered may send: any codec in both descriptions, and with `has_keypad` any telephone
/// events that we offered (RFC 3264 section 7).
fn alternatives(
    ours: &Audio,
    theirs: &Audio,
    policy: MediaPolicy,
    has_keypad: bool,
) -> Alternatives {
    let allowed = ours.codecs.iter().filter(|local| policy.codecs.contains(local.format));
    let codecs = allowed.filter_map(|local| {
        let codec = theirs.codecs.iter().find(|codec| codec.format == local.format)?;
        Some(Alternative {
            format: Some(codec.format),
            payload_type: codec.payload_type,
            local_payload_type: local.payload_type,
        })
    });
    let events = ours.dtmf.iter().filter(|_| has_keypad).map(|&(local_payload_type, rate)| {
        let answered = theirs.dtmf.iter().find(|(_, own)| *own == rate);
        let payload_type = answered.map_or(local_payload_type, |(number, _)| *number);
        Alternative { format: None, payload_type, local_payload_type }
    });
    let all = Vec::from_iter(codecs.chain(events));
    if all.len() > 1 { all.into() } else { Alternatives::default() }
}

/// The modes that a client takes (RFC 4867 8.3.1). One that has answered may change to any codec of the `exchange`,
/// which is our offer and its answer.
fn mode_sets(chosen: &Codec, exchange: Option<[&Audio; 2]>) -> ModeSets {
    let [wideband, narrowband] = [Band::Wide, Band::Narrow].map(|band| {
        let all = exchange.into_iter().flatten().flat_map(|audio| &audio.codecs);
        let is_answered = |codec: &&Codec| {
            exchange.is_some_and(|[_, answer]| {
                answer.codecs.iter().any(|own| own.format == codec.format)
            })
        };
        let codecs = [chosen].into_iter().chain(all.filter(is_answered));
        let of_band = codecs.filter(|codec| codec.format.amr().is_some_and(|(own, _)| own == band));
        // Where two sets have nothing in common, the chosen codec's holds.
        let narrow = |modes: ModeSet, more| modes.shared_with(more, band).unwrap_or(modes);
        of_band.filter_map(Codec::modes).fold(ModeSet::ALL, narrow)
    });
    ModeSets { wideband, narrowband }
}

/// The refusal of an SDP that has no codec which the call allows. An answer's must be in our `offer` too.
fn no_common_codec(offer: &Audio, policy: MediaPolicy) -> Rejection {
    let allowed =
        || Format::SUPPORTED.iter().copied().filter(|&format| policy.codecs.contains(format));
    let cause = if allowed().any(|format| offer.codecs.iter().any(|codec| codec.format == format)) {
        "the answer has none of the offer's codecs".into()
    } else {
        format!(
            "the SDP has none of this call's codecs: {}",
            Vec::from_iter(allowed().map(Format::name)).join(", ")
        )
    };
    Rejection::new(488, cause)
}

/// The codec that the call demands, or else the first AMR-WB, which most others will have, or else the first.
///
/// An answer may add codecs that were not in the `offer` (RFC 3264 6.1).
fn choose_codec<'a>(audio: &'a Audio, offer: &Audio, policy: MediaPolicy) -> Option<&'a Codec> {
    let is_demanded = |codec: &Codec| {
        policy.security == SecurityPolicy::EndToEnd(Some((codec.format, codec.payload_type)))
    };
    let is_offered = |format| offer.codecs.iter().any(|codec| codec.format == format);
    let accepted = audio
        .codecs
        .iter()
        .filter(|codec| policy.codecs.contains(codec.format) && is_offered(codec.format));
    accepted.min_by_key(|codec| (!is_demanded(codec), codec.format.packing().is_none()))
}

fn wants_privacy(message: &Message) -> bool {
    let mut kinds = message.headers("Privacy").flat_map(|value| header::split(value, ';'));
    kinds.any(|kind| kind.eq_ignore_ascii_case("id"))
}
