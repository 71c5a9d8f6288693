//! Whether a handset's session is protected from end to end, and under which key (TS 33.180 7.2, 7.3).

use crate::handset::Keyring;
use crate::media::{About, EndToEnd};
use crate::{Error, Options};
use std::sync::Arc;
use talkplane_mikey::Key;
use talkplane_sip::sdp::{Description, KeyManagement, Security};

/// A session's protection from end to end, until its media has begun.
pub(super) struct VoiceKeys {
    keyring: Arc<Keyring>,
    is_caller: bool,
    /// A private call's key, if we have made it, with the line that carries it.
    made: Option<(Key, KeyManagement)>,
}

impl VoiceKeys {
    /// Those of a call that we make. A private one's `callee` is sent its key.
    pub(super) fn offered(keyring: Arc<Keyring>, callee: Option<&str>) -> Result<Self, Error> {
        let mut keys = Self { keyring, is_caller: true, made: None };
        callee.into_iter().try_for_each(|callee| keys.make(callee))?;
        Ok(keys)
    }

    /// Those of a call that we are invited to, if it is protected. A protected group's call must be.
    pub(super) fn invited(
        client: &Options,
        offer: &Description,
        about: &About,
    ) -> Result<Option<Self>, Error> {
        let Some(keyring) = client.keyring.clone() else { return Ok(None) };
        if offer.audio.as_ref().is_none_or(|audio| audio.security != Security::END_TO_END) {
            let is_downgrade = keyring.is_protected(&about.group);
            return if is_downgrade {
                Err(Error::Invalid("the group's voice must be protected".into()))
            } else {
                Ok(None)
            };
        }
        let mut keys = Self { keyring, is_caller: false, made: None };
        // A first-to-answer call's caller cannot know whom to make a key for.
        if about.private && offer.key_management.is_none() {
            keys.make(other_party(about)?)?;
        }
        Ok(Some(keys))
    }

    fn make(&mut self, other: &str) -> Result<(), Error> {
        let (key, message) = self.keyring.make_private_key(other)?;
        self.made = Some((key, KeyManagement::from_mikey(&message)));
        Ok(())
    }

    /// The line for our first SDP.
    pub(super) fn line(&self) -> Option<KeyManagement> {
        self.made.as_ref().map(|(_, line)| line.clone())
    }

    /// The protection of the call's voice, given the server's SDP.
    pub(super) fn start(self, theirs: &Description, about: &About) -> Result<EndToEnd, Error> {
        if !about.private {
            return Ok(EndToEnd::group(self.keyring, about.group.clone()));
        }
        let key = match (self.made, theirs.key_management.as_ref().and_then(KeyManagement::mikey)) {
            (Some((key, _)), _) => key,
            (None, Some(message)) => {
                self.keyring.take_private_key(&message, other_party(about)?)?
            }
            (None, None) => return Err(Error::Invalid("the other party has sent no key".into())),
        };
        Ok(EndToEnd::private(&key, self.is_caller))
    }
}

fn other_party(about: &About) -> Result<&str, Error> {
    about
        .other_party
        .as_deref()
        .ok_or_else(|| Error::Invalid("a protected call's other party must be named".into()))
}
