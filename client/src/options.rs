//! How a client is set up, and how it makes a call.

use crate::Format;
use crate::handset::Keyring;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// Who the client is, and what it can do.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The server's SIP address.
    pub server: SocketAddr,
    /// A cluster's other control nodes, which are used when `server` falls silent.
    pub other_servers: Vec<SocketAddr>,
    /// Use TCP for SIP, and not UDP.
    pub tcp: bool,
    /// Use TLS for SIP. The server's certificate must be for the user's domain, from one of these authorities in PEM.
    pub tls_authorities: Option<Vec<u8>>,
    /// Protect floor control with this key.
    pub floor_key: Option<talkplane_srtp::FloorKey>,
    /// Protect voice with SRTP as far as the server. An invitation that does so is followed in any case.
    pub srtp: bool,
    /// The user's MCPTT ID.
    pub user: String,
    /// The user's password.
    pub password: String,
    /// The access token of service authorisation, if the server wants one.
    pub access_token: Option<String>,
    /// The address to send from. By default the kernel chooses.
    pub local_address: Option<IpAddr>,
    /// The codecs to use, best first.
    pub formats: Vec<Format>,
    /// The floor priority to ask for.
    pub priority: u8,
    /// Answer the server's invitations. Otherwise they are declined.
    pub answer: bool,
    /// Listen to each call's multicast bearer, for as long as that reaches us.
    pub multicast: bool,
    /// Keep what is heard, for [`Call::recording`].
    pub record: bool,
    /// Whether the client is the gateway's, which tells the server so and gets notices in more detail.
    #[doc(hidden)]
    pub for_gateway: bool,
    /// What is given the voice of every call as it comes.
    #[doc(hidden)]
    pub playouts: Vec<crate::Playout>,
    /// What records every call together.
    #[doc(hidden)]
    pub mixdown: Option<crate::Mixdown>,
    /// A handset's keys, if the options come from [`Options::log_in`].
    pub(crate) keyring: Option<Arc<Keyring>>,
}

impl Options {
    /// A client that speaks AMR-WB, answers invitations and records.
    pub fn new(server: SocketAddr, user: &str, password: &str) -> Self {
        Self {
            server,
            other_servers: Vec::new(),
            tcp: false,
            tls_authorities: None,
            floor_key: None,
            srtp: false,
            user: user.into(),
            password: password.into(),
            access_token: None,
            local_address: None,
            formats: vec![Format::AmrWb, Format::AmrWbAligned],
            priority: 0,
            answer: true,
            multicast: false,
            record: true,
            for_gateway: false,
            playouts: Vec::new(),
            mixdown: None,
            keyring: None,
        }
    }
}

/// What kind of call to make.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CallOptions {
    /// Ask for the floor with the call itself.
    pub implicit_request: bool,
    /// Make the call an emergency call.
    pub emergency: bool,
    /// Raise an alert with the emergency.
    pub alert: bool,
    /// Make the call an imminent peril call.
    pub imminent_peril: bool,
    /// Make the call a broadcast, in which nobody else talks. In a running chat, each of our talk bursts is one.
    pub broadcast: bool,
    /// The functional alias to take part under.
    pub alias: Option<String>,
    /// How important the call is, up to the user's priority.
    pub importance: Option<u8>,
    /// Have those who are called answer by hand, or automatically, whatever their settings.
    pub manual_answer: Option<bool>,
    /// Force an automatic answer, which takes a permission.
    pub force_answer: bool,
    /// Have no floor control, so that both parties talk at once. Only a private call can.
    pub full_duplex: bool,
    /// Do not protect a handset's private call from end to end, so that it can reach a phone.
    pub clear_voice: bool,
    /// Protect a handset's ad hoc call from end to end, under the key of the site's template.
    pub end_to_end: bool,
    /// Protect this call's voice with SRTP as far as the server, as [`Options::srtp`] does for all.
    pub srtp: bool,
}
