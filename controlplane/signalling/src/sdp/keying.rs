//! The keys that an offer and its answer settle. Ours change only with the media node, so no counter starts twice.

use crate::rejection::Rejection;
use talkplane_dataplane::table::{Protection, VoiceProtection};
use talkplane_directory::User;
use talkplane_mcptt::{Keying, NegotiatedMedia, SecurityPolicy};
use talkplane_sip::sdp::{Crypto, Description, FloorOptions, Security};
use talkplane_srtp::{Keys, Master, Numbering};

fn refuse<T>(cause: &str) -> Result<T, Rejection> {
    Err(Rejection::new(488, cause))
}

/// A client's CSK, and the way to a new session's numbering under it, if the client chooses our SSRC.
pub(super) struct SharedKey<'a> {
    pub(super) master: Option<Master>,
    pub(super) next_range: &'a dyn Fn(u32) -> Option<Numbering>,
}

/// The key and the numbering of floor control under a CSK, if it has them.
///
/// The key is the same in every session and direction, so the numbering is new whenever a worker counts anew.
fn under_csk(
    csk: &SharedKey,
    theirs: &FloorOptions,
    ours: Option<&Description>,
    earlier: Option<&NegotiatedMedia>,
    renews: bool,
) -> Option<(Master, Numbering)> {
    let before = earlier
        .and_then(|own| own.protection.floor.map(|keys| keys.send).zip(own.keying.numbering));
    let master =
        csk.master.or(before.map(|(master, _)| master)).filter(|_| theirs.nonce.is_none())?;
    if let Some(before) = before.filter(|(old, _)| *old == master && !renews) {
        return Some(before);
    }
    // An answer that echoes the SSRC which we gave the client would have both directions use it.
    let given = ours.and_then(|ours| ours.floor?.1.floor_ssrc);
    let chosen = theirs.floor_ssrc.filter(|&ssrc| Some(ssrc) != given);
    Some((master, chosen.and_then(csk.next_range).unwrap_or_else(Numbering::random)))
}

/// Settles a leg's keys.
///
/// `ours` is our offer, if `theirs` is an answer. `earlier` is what held until now, unless that offer `renews` its keys.
pub(super) fn negotiate(
    theirs: &Description,
    ours: Option<&Description>,
    (user, csk): (&User, &SharedKey),
    has_floor_control: bool,
    earlier: Option<&NegotiatedMedia>,
    renews: bool,
) -> Result<(Protection, Keying), Rejection> {
    let security = |description: &Description| {
        description.audio.as_ref().map(|audio| audio.security.clone()).unwrap_or_default()
    };
    let (mut keying, before) = (Keying::default(), earlier.map(|earlier| earlier.protection.voice));
    let voice = voice(&security(theirs), ours.map(security), before, &mut keying.tag)?;
    let is_same_kind = match (before, voice) {
        (Some(VoiceProtection::Hop(before)), VoiceProtection::Hop(now)) => {
            before.send == now.send || renews
        }
        (before, _) => before.is_none_or(|before| before == voice),
    };
    if !is_same_kind {
        return refuse("the voice's protection cannot change within a session");
    } else if user.is_partner && matches!(voice, VoiceProtection::Hop(_)) {
        return refuse("voice between systems is plain, or protected end to end");
    }

    let has_floor = theirs.floor.is_some() && ours.is_none_or(|ours| ours.floor.is_some());
    let nonce_in =
        |description: &Description| description.floor.and_then(|(_, options)| options.nonce);
    if let Some((_, options)) = theirs.floor.filter(|_| has_floor && has_floor_control)
        && let Some((master, numbering)) = under_csk(csk, &options, ours, earlier, renews)
    {
        keying.numbering = Some(numbering);
        return Ok((
            Protection { floor: Some(Keys { send: master, receive: master }), voice },
            keying,
        ));
    }
    let floor = match (earlier, &user.floor_key) {
        _ if !has_floor_control => None,
        _ if !has_floor && voice == VoiceProtection::EndToEnd => {
            return refuse("end-to-end protection needs a floor control stream");
        }
        (
            Some(NegotiatedMedia {
                protection: Protection { floor: Some(keys), .. },
                keying: before,
                ..
            }),
            _,
        ) if !renews => {
            if nonce_in(theirs) != before.nonces.map(|[_, theirs]| theirs) {
                return refuse("a=floor-nonce cannot change within a session");
            }
            keying.nonces = before.nonces;
            Some(*keys)
        }
        // A key that is given during a session applies from the next.
        (Some(earlier), _)
            if earlier.protection.floor.is_none()
                && (earlier.remote.floor.is_some() || !has_floor) =>
        {
            None
        }
        (_, None) => None,
        (_, Some(_)) if !has_floor && voice != VoiceProtection::Clear => None,
        (_, Some(key)) => {
            let own = ours.map_or(Some(rand::random()), nonce_in);
            let Some((own, other)) = own.zip(nonce_in(theirs)).filter(|(own, other)| own != other)
            else {
                return refuse(
                    "this user's floor control must be protected, with an a=floor-nonce of its own",
                );
            };
            keying.nonces = Some([own, other]);
            Some(key.0.keys(&own, &other))
        }
    };
    Ok((Protection { floor, voice }, keying))
}

/// Settles the voice's protection, and sets `tag` to that of the chosen key.
fn voice(
    theirs: &Security,
    ours: Option<Security>,
    before: Option<VoiceProtection>,
    tag: &mut u32,
) -> Result<VoiceProtection, Rejection> {
    let pair = |their: Crypto| {
        let send = match (&ours, before) {
            (Some(ours), _) => ours.usable().find(|our| our.tag == their.tag)?.master,
            (_, Some(VoiceProtection::Hop(keys))) => keys.send,
            (_, Some(_)) => return None,
            (_, None) => Master::random(their.master.suite()),
        };
        (send.suite() == their.master.suite() && send != their.master)
            .then_some((their.tag, Keys { send, receive: their.master }))
    };
    if let Some((chosen, keys)) = theirs.usable().find_map(pair) {
        *tag = chosen;
        return Ok(VoiceProtection::Hop(keys));
    }
    match (theirs.is_required, ours.as_ref().map_or(theirs, |ours| ours)) {
        (false, Security { is_required: false, .. }) => Ok(VoiceProtection::Clear),
        (true, offer) if *offer == Security::END_TO_END && theirs.keys.is_none() => {
            Ok(VoiceProtection::EndToEnd)
        }
        _ => refuse(
            "the SDP has no usable SRTP key; the suites are AEAD_AES_128_GCM and AES_CM_128_HMAC_SHA1_80",
        ),
    }
}

/// Refuses media that a call does not admit, and says what it wants instead.
pub(super) fn check(policy: SecurityPolicy, media: &NegotiatedMedia) -> Result<(), Rejection> {
    match policy {
        _ if policy.admits(media) => Ok(()),
        SecurityPolicy::Hop => refuse("this call's voice must be SRTP, with a key in a=crypto"),
        SecurityPolicy::EndToEnd(None) => {
            refuse("this call's voice must be protected end to end: RTP/SAVP without a=crypto")
        }
        SecurityPolicy::EndToEnd(Some((format, number))) => refuse(&format!(
            "this call is protected end to end: RTP/SAVP without a=crypto, and {} as payload type {number}",
            format.name()
        )),
        SecurityPolicy::Open | SecurityPolicy::Readable => {
            refuse("this call is not protected end to end; use RTP/AVP, or give a key in a=crypto")
        }
    }
}

/// Gives an offer keys that have never been used (RFC 4568 7.1.4).
pub(crate) fn renew(offer: &mut Description) {
    for crypto in offer.audio.iter_mut().flat_map(|audio| &mut audio.security.keys).flatten() {
        crypto.master = Master::random(crypto.master.suite());
    }
    if let Some((_, options)) = &mut offer.floor {
        options.nonce = options.nonce.map(|_| rand::random());
    }
}

/// What our offer says of the voice's protection.
pub(super) fn offered(policy: SecurityPolicy) -> Security {
    match policy {
        SecurityPolicy::Hop => Security::offer(),
        SecurityPolicy::EndToEnd(_) => Security::END_TO_END,
        SecurityPolicy::Open | SecurityPolicy::Readable => Security::default(),
    }
}

/// What our answer says of the voice's protection.
pub(super) fn answered(media: &NegotiatedMedia, offer: &Security) -> Security {
    match media.protection.voice {
        VoiceProtection::Hop(keys) => Security::with_keys(
            offer.is_required,
            vec![Crypto { tag: media.keying.tag, master: keys.send }],
        ),
        VoiceProtection::EndToEnd => Security::END_TO_END,
        _ => Security::default(),
    }
}
